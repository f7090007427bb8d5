/* CRC-32C by tables, by the CPU's CRC instruction, and by carry-less folding.
 *
 * A state is a polynomial modulo P with x^31 in bit 0. Feeding the state 0 a word that holds the
 * carry-less product of two states gives a * b * x^33. So to move a state past n words, which is
 * to multiply it by x^(64 n), that is done with the constant x^(64 n - 33).
 */
#include "crc32c.h"

#include <string.h>

#include "../cpu.h"

#define POLYNOMIAL 0x82F63B78u
#define STREAM_WORDS 256 /* the most that each of three streams takes before they are joined */
#define INLINE static inline __attribute__((always_inline))

static uint32_t tables[8][256];
static uint32_t past_words[2 * STREAM_WORDS + 1]; /* moves a state past i words, for i > 0 */
static uint32_t past_doublings[61];               /* and past 2^i words */

/* What a method is made of. These are constants wherever they are passed, and are inlined. */
typedef uint32_t (*byte_step)(uint32_t state, uint8_t byte);
typedef uint32_t (*word_step)(uint32_t state, uint64_t word);
typedef uint64_t (*product)(uint32_t a, uint32_t b);

INLINE uint64_t word_at(const uint8_t *data) {
    uint64_t word;
    memcpy(&word, data, sizeof word);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

INLINE uint32_t one_stream(uint32_t state, const uint8_t *data, size_t size, byte_step byte,
                           word_step word) {
    for (; size >= 8; data += 8, size -= 8)
        state = word(state, word_at(data));
    while (size--)
        state = byte(state, *data++);
    return state;
}

/* The instruction takes three cycles but can start on each, so three streams keep it busy. */
INLINE uint32_t three_streams(uint32_t state, const uint8_t *data, size_t size, byte_step byte,
                              word_step word, product times) {
    while (size >= 3 * 8 * 8) {
        size_t words = size / 24 < STREAM_WORDS ? size / 24 : STREAM_WORDS;
        uint32_t second = 0, third = 0;
        for (const uint8_t *end = data + 8 * words; data < end; data += 8) {
            state = word(state, word_at(data));
            second = word(second, word_at(data + 8 * words));
            third = word(third, word_at(data + 16 * words));
        }
        uint64_t moved = times(state, past_words[2 * words]) ^ times(second, past_words[words]);
        state = word(0, moved) ^ third;
        data += 16 * words;
        size -= 24 * words;
    }
    return one_stream(state, data, size, byte, word);
}

INLINE uint32_t shift(uint32_t state, uint64_t size, byte_step byte, word_step word,
                      product times) {
    for (unsigned bytes = size % 8; bytes; bytes--)
        state = byte(state, 0);
    for (uint64_t words = size / 8; words; words &= words - 1)
        state = word(0, times(state, past_doublings[__builtin_ctzll(words)]));
    return state;
}

/* ---- Any CPU ---- */

INLINE uint32_t table_byte(uint32_t state, uint8_t byte) {
    return state >> 8 ^ tables[0][(uint8_t)state ^ byte];
}

INLINE uint32_t table_word(uint32_t state, uint64_t word) {
    uint32_t result = 0;
    word ^= state;
    for (int i = 0; i < 8; i++)
        result ^= tables[7 - i][(uint8_t)(word >> 8 * i)];
    return result;
}

/* Integer multiplication of every fourth bit leaves room for the carries, which are masked off. */
INLINE uint64_t plain_product(uint32_t a, uint32_t b) {
    const uint64_t fourth = 0x1111111111111111u;
    uint64_t result = 0;
    for (int i = 0; i < 4; i++)
        for (int j = 0; j < 4; j++)
            result ^= (a & fourth << i) * (b & fourth << j) & fourth << (i + j) % 4;
    return result;
}

static uint32_t update_tables(uint32_t crc, const uint8_t *data, size_t size) {
    return ~one_stream(~crc, data, size, table_byte, table_word);
}

static uint32_t shift_tables(uint32_t crc, uint64_t size) {
    return shift(crc, size, table_byte, table_word, plain_product);
}

void crc32c_prepare(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t state = byte;
        for (int bit = 0; bit < 8; bit++)
            state = state >> 1 ^ (state & 1) * POLYNOMIAL;
        tables[0][byte] = state;
    }
    for (int i = 1; i < 8; i++)
        for (int byte = 0; byte < 256; byte++)
            tables[i][byte] = table_byte(tables[i - 1][byte], 0);
    past_words[1] = past_doublings[0] = 1;
    for (size_t i = 1; i < 2 * STREAM_WORDS; i++)
        past_words[i + 1] = table_word(past_words[i], 0);
    for (size_t i = 0; i + 1 < sizeof past_doublings / sizeof *past_doublings; i++)
        past_doublings[i + 1] = table_word(0, plain_product(past_doublings[i], past_doublings[i]));
}

#if defined(__x86_64__) /* ---- x86-64 ---- */
#include <immintrin.h>

#ifdef __clang__ /* It counts the CRC instruction apart, by a name that GCC before 11 refuses. */
#define CRC_FEATURES "sse4.2,crc32,pclmul"
#else
#define CRC_FEATURES "sse4.2,pclmul"
#endif
#define SSE42 __attribute__((target(CRC_FEATURES)))

#ifdef FOUNTAIN_EMULATE_AVX512 /* to test the folding on a CPU without the instructions */
#include <simde/x86/avx512.h>
#include <simde/x86/clmul.h>
#define WIDE(name) simde_mm512_##name
#define AVX512 SSE42
#define HAS_AVX512 1
typedef simde__m512i wide;
#else
#define WIDE(name) _mm512_##name
#define AVX512 __attribute__((target(CRC_FEATURES ",avx512f,vpclmulqdq")))
#define HAS_AVX512 cpu_has(CPU_AVX512F | CPU_VPCLMUL)
typedef __m512i wide;
#endif

INLINE SSE42 uint32_t cpu_byte(uint32_t state, uint8_t byte) { return _mm_crc32_u8(state, byte); }

INLINE SSE42 uint32_t cpu_word(uint32_t state, uint64_t word) {
    return (uint32_t)_mm_crc32_u64(state, word);
}

INLINE SSE42 uint64_t cpu_product(uint32_t a, uint32_t b) {
    __m128i result = _mm_clmulepi64_si128(_mm_cvtsi64_si128(a), _mm_cvtsi64_si128(b), 0);
    return (uint64_t)_mm_cvtsi128_si64(result);
}

static SSE42 uint32_t update_sse42(uint32_t crc, const uint8_t *data, size_t size) {
    return ~three_streams(~crc, data, size, cpu_byte, cpu_word, cpu_product);
}

static SSE42 uint32_t shift_sse42(uint32_t crc, uint64_t size) {
    return shift(crc, size, cpu_byte, cpu_word, cpu_product);
}

/* The constants that move each half of a 128-bit lane past `words` words. */
INLINE AVX512 wide distance(size_t words) {
    long long low = past_words[words + 1], high = past_words[words];
    return WIDE(set_epi64)(high, low, high, low, high, low, high, low);
}

/* Moves 64 bytes of the message onto a later 64, which leaves its CRC as it was. */
INLINE AVX512 wide fold(wide earlier, wide by, wide later) {
    return WIDE(ternarylogic_epi64)(WIDE(clmulepi64_epi128)(earlier, by, 0x00),
                                    WIDE(clmulepi64_epi128)(earlier, by, 0x11), later, 0x96);
}

static AVX512 uint32_t update_avx512(uint32_t crc, const uint8_t *data, size_t size) {
    if (size < 256)
        return update_sse42(crc, data, size);
    wide sums[4], far = distance(32), near = distance(8), half = distance(16);
    for (int i = 0; i < 4; i++)
        sums[i] = WIDE(loadu_si512)(data + 64 * i);
    sums[0] = WIDE(xor_si512)(sums[0], WIDE(set_epi64)(0, 0, 0, 0, 0, 0, 0, ~crc));
    for (data += 256, size -= 256; size >= 256; data += 256, size -= 256)
        for (int i = 0; i < 4; i++)
            sums[i] = fold(sums[i], far, WIDE(loadu_si512)(data + 64 * i));
    wide sum = fold(fold(sums[0], half, sums[2]), near, fold(sums[1], half, sums[3]));
    for (; size >= 64; data += 64, size -= 64)
        sum = fold(sum, near, WIDE(loadu_si512)(data));
    uint8_t last[64];
    WIDE(storeu_si512)(last, sum);
    uint32_t state = one_stream(0, last, sizeof last, cpu_byte, cpu_word);
    return ~one_stream(state, data, size, cpu_byte, cpu_word);
}

static int usable_methods(void) {
    if (!cpu_has(CPU_SSE42 | CPU_PCLMUL))
        return 1;
    return HAS_AVX512 ? 3 : 2;
}

#elif defined(__aarch64__) /* ---- AArch64 ---- */
#ifdef __linux__
#include <sys/auxv.h>
#endif

/* Assembly, because compilers disagree on how one function may enable the intrinsics. */
INLINE uint32_t cpu_byte(uint32_t state, uint8_t byte) {
    __asm__(".arch_extension crc\n crc32cb %w0, %w0, %w1" : "+r"(state) : "r"(byte));
    return state;
}

INLINE uint32_t cpu_word(uint32_t state, uint64_t word) {
    __asm__(".arch_extension crc\n crc32cx %w0, %w0, %x1" : "+r"(state) : "r"(word));
    return state;
}

static uint32_t update_arm(uint32_t crc, const uint8_t *data, size_t size) {
    return ~three_streams(~crc, data, size, cpu_byte, cpu_word, plain_product);
}

static uint32_t shift_arm(uint32_t crc, uint64_t size) {
    return shift(crc, size, cpu_byte, cpu_word, plain_product);
}

static int usable_methods(void) {
#if defined(__ARM_FEATURE_CRC32)
    return 2;
#elif defined(HWCAP_CRC32)
    return getauxval(AT_HWCAP) & HWCAP_CRC32 ? 2 : 1;
#else
    return 1;
#endif
}

#else
static int usable_methods(void) { return 1; }
#endif

static const struct crc32c_method methods[] = {
    {"tables", "portable", update_tables, shift_tables},
#if defined(__x86_64__)
    {"sse4.2", "avx2", update_sse42, shift_sse42},
    {"avx512", "avx512", update_avx512, shift_sse42},
#elif defined(__aarch64__)
    {"arm", "neon", update_arm, shift_arm},
#endif
};

const struct crc32c_method *crc32c_method_at(int number) {
    return number < usable_methods() ? &methods[number] : NULL;
}
