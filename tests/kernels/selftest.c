/* Checks every XOR kernel and CRC method that this CPU has against bit-by-bit versions, and prints
 * their names. It needs no Python, so that .ci/architectures can run it under emulation. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "crc32c.h"
#include "xor_plan.h"

#define CHECK(condition) ((condition) ? (void)0 : fail(#condition, __LINE__))

static void fail(const char *condition, int line) {
    fprintf(stderr, "selftest.c:%d: %s\n", line, condition);
    exit(1);
}

static uint32_t random_below(uint32_t limit) {
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(state >> 33) % limit;
}

static uint8_t *random_bytes(size_t size) {
    uint8_t *bytes = malloc(size);
    CHECK(bytes);
    for (size_t i = 0; i < size; i++)
        bytes[i] = (uint8_t)random_below(256);
    return bytes;
}

/* ---- CRC ---- */

static uint32_t bitwise_crc(uint32_t crc, const uint8_t *data, size_t size) {
    crc = ~crc;
    for (size_t bit = 0; bit < 8 * size; bit++)
        crc = crc >> 1 ^ ((crc ^ data[bit / 8] >> bit % 8) & 1) * 0x82F63B78u;
    return ~crc;
}

static void check_crc(const struct crc32c_method *method) {
    CHECK(method->update(0, (const uint8_t *)"123456789", 9) == 0xE3069283u);
    for (size_t size = 1; size < 40000; size += size < 1100 ? 1 : 1 + random_below(1500)) {
        size_t skip = random_below(64), cut = random_below((uint32_t)size);
        uint8_t *memory = random_bytes(skip + size), *data = memory + skip;
        uint32_t whole = bitwise_crc(0, data, size), head = method->update(0, data, cut);
        uint32_t tail = method->update(0, data + cut, size - cut);
        CHECK(method->update(0, data, size) == whole);
        CHECK(method->update(head, data + cut, size - cut) == whole);
        CHECK((method->shift(head, size - cut) ^ tail) == whole);
        free(memory);
    }
    /* x has order 2^31 - 1 modulo the polynomial, which reaches lengths too long to try. */
    for (int doublings = 0; doublings <= 33; doublings++)
        CHECK(method->shift(0x12345678, (uint64_t)INT32_MAX << doublings) == 0x12345678);
}

/* ---- Plans ---- */

enum form { LIST, BANDS, FIELD };

struct recipe {
    struct xor_shape shape;
    size_t length;
    uint32_t steps[1 << 15];
};

/* One step for each output symbol. */
static void draw_recipe(struct recipe *recipe, enum form form, uint32_t w) {
    uint32_t inputs = form == LIST ? 60 : 16, outputs = form == LIST ? 12 : 16;
    recipe->shape = (struct xor_shape){inputs, outputs, 0, w};
    recipe->length = 0;
    for (uint32_t row = 0; row < outputs * w; row++) {
        uint32_t *step = recipe->steps + recipe->length, count = 0;
        for (uint32_t column = 0; column < inputs * w; column++) {
            uint32_t e = (row / w * inputs + column / w) * 77 % 256; /* every element once */
            for (uint32_t i = 0; i < column % w; i++)
                e = XOR_DOUBLE(e);
            int taken = form == FIELD ? e >> row % w & 1
                        : form == LIST ? column < (row < 10 ? row : 3 * row)
                                       : random_below(8) < 7 - row % 3;
            if (taken)
                step[2 + count++] = column;
        }
        step[0] = inputs * w + row;
        step[1] = count;
        recipe->length += 2 + count;
    }
}

/* Byte i of a symbol, by the definition of lanes. */
static uint8_t *byte_of(uint8_t *blocks, size_t size, size_t w, uint32_t symbol, size_t i) {
    size_t start = i / XOR_LANE * XOR_LANE * w;
    size_t lane = size - start < XOR_LANE * w ? (size - start) / w : XOR_LANE;
    return blocks + symbol / w * size + start + symbol % w * lane + i % XOR_LANE;
}

static void check_run(int kernel, const struct recipe *recipe, enum form form, size_t size) {
    struct xor_shape shape = recipe->shape;
    size_t w = shape.components, skip = random_below(64);
    uint32_t slots[128];
    for (uint32_t i = 0; i < 128; i++)
        slots[i] = i;
    struct xor_plan plan = {0};
    CHECK(xor_compile(&plan, shape, recipe->steps, recipe->length) == XOR_OK);
    CHECK(form == (!plan.is_matrix ? LIST : plan.matrix.factors ? FIELD : BANDS));
    uint8_t *memory = random_bytes(skip + (shape.inputs + shape.outputs) * size);
    uint8_t *blocks = memory + skip, *scratch = xor_scratch_allocate(xor_scratch_size(&plan, size));
    xor_run(&plan, kernel, size, (struct xor_blocks){blocks, size, slots, NULL},
            (struct xor_blocks){blocks, size, slots + shape.inputs, NULL}, scratch);
    for (const uint32_t *s = recipe->steps; s < recipe->steps + recipe->length; s += 2 + s[1]) {
        for (size_t i = 0; i < size / w; i++) {
            uint8_t total = 0;
            for (uint32_t source = 0; source < s[1]; source++)
                total ^= *byte_of(blocks, size, w, s[2 + source], i);
            CHECK(*byte_of(blocks, size, w, s[0], i) == total);
        }
    }
    xor_scratch_free(scratch);
    free(memory);
    xor_release(&plan);
}

static void check_kernel(int kernel) {
    static const size_t lengths[] = {1, 7, 16, 33, 63, 64, 65, 128, 255, 256, 257, 600};
    static struct recipe recipe;
    for (size_t i = 0; i < sizeof lengths / sizeof *lengths; i++) {
        draw_recipe(&recipe, LIST, 1);
        check_run(kernel, &recipe, LIST, lengths[i]);
        check_run(kernel, &recipe, LIST, 20000 + lengths[i]);
        draw_recipe(&recipe, FIELD, 8);
        check_run(kernel, &recipe, FIELD, 8 * lengths[i]);
        for (uint32_t w = 1; w <= 8; w++) {
            draw_recipe(&recipe, BANDS, w);
            check_run(kernel, &recipe, BANDS, w * lengths[i]);
        }
    }
}

int main(void) {
    crc32c_prepare();
    for (int kernel = 0; xor_kernel_name(kernel); kernel++) {
        check_kernel(kernel);
        printf("%s ", xor_kernel_name(kernel));
    }
    printf("/");
    for (int number = 0; crc32c_method_at(number); number++) {
        check_crc(crc32c_method_at(number));
        printf(" %s", crc32c_method_at(number)->name);
    }
    printf("\n");
    return 0;
}
