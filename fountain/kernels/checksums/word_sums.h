/* The second half of a block's check: Fletcher's two sums over little-endian 64-bit words.
 *
 * For words w[0..n), plain = sum of w[i] and weighted = sum of (n - i) * w[i], modulo 2^64.
 * Both slide in constant time, which is what lets a search try every byte offset.
 */
#ifndef FOUNTAIN_WORD_SUMS_H
#define FOUNTAIN_WORD_SUMS_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "../cpu.h"

typedef struct {
    uint64_t plain, weighted;
} word_sums;

static inline uint64_t load_word(const uint8_t *at)
{
    uint64_t word;
    memcpy(&word, at, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

static inline void store_word(uint8_t *at, uint64_t word)
{
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    memcpy(at, &word, 8);
}

/* The eight lanes are independent, so compilers vectorise them. */
static inline __attribute__((always_inline)) word_sums sum_lanes(const uint8_t *data, size_t size)
{
    uint64_t plain[8] = {0}, weighted[8] = {0};
    word_sums sums = {0, 0};
    for (size_t at = 0; at < size; at += 64) {
        for (int lane = 0; lane < 8; lane++) {
            plain[lane] += load_word(data + at + 8 * lane);
            weighted[lane] += plain[lane];
        }
    }
    for (int lane = 0; lane < 8; lane++) {
        sums.plain += plain[lane];
        sums.weighted += 8 * weighted[lane] - (uint64_t)lane * plain[lane];
    }
    return sums;
}

#if defined(__x86_64__)
static __attribute__((target("avx2"))) word_sums sum_lanes_avx2(const uint8_t *data, size_t size)
{
    return sum_lanes(data, size);
}
#endif

/* `size` is a multiple of 64. */
static inline word_sums sum_words(const uint8_t *data, size_t size)
{
#if defined(__x86_64__)
    if (cpu_has(CPU_AVX2))
        return sum_lanes_avx2(data, size);
#endif
    return sum_lanes(data, size);
}

/* Moves the window of `size` bytes at `data` on by one word. */
static inline void slide_sums(word_sums *sums, const uint8_t *data, size_t size)
{
    uint64_t leaving = load_word(data);
    sums->plain += load_word(data + size) - leaving;
    sums->weighted += sums->plain - (uint64_t)(size / 8) * leaving;
}

/* A block's check: its CRC-32C in the low half and the folded sums in the high half. */
static inline uint64_t join_check(uint32_t crc, word_sums sums)
{
    const uint64_t odd = 0x9E3779B97F4A7C15u;
    uint64_t mixed = (sums.plain ^ sums.plain >> 32) * odd;
    mixed = (mixed + (sums.weighted ^ sums.weighted >> 32)) * odd;
    return (mixed & 0xFFFFFFFF00000000u) | crc;
}

#endif
