/* XOR plans: compiled once by xor_compile.c, then run any number of times by xor_run.c.
 *
 * List form keeps the steps as they were given, cut into operations of a few sources each. It
 * suits sparse plans of any size whose blocks have one component.
 *
 * Other plans are flattened to a bit matrix, which says what input symbols (columns) make up each
 * output symbol (row). The matrix is then held in one of two forms.
 *
 * Band form takes up to eight rows at a time. Within a band a column has one of 2^rows patterns,
 * and columns are visited in the Gray-code order of their patterns while one running XOR is kept.
 * A row's bit then turns on and off a few times along the way, and the row is the XOR of the
 * running values at those turns. So a band reads each column once, however many rows use it.
 *
 * Field form is for a small matrix whose every 8 x 8 square multiplies by an element of GF(256).
 * There are only 256 such squares, so each has its own straight-line code, which works in
 * registers (xor_products.h).
 *
 * A matrix over whole blocks of eight components also keeps its 8 x 8 squares. A CPU with GFNI
 * runs those in place of either form (xor_gfni.h), unless field form is faster (xor_tuning.h).
 */
#ifndef FOUNTAIN_XOR_PLAN_H
#define FOUNTAIN_XOR_PLAN_H

#include <stddef.h>
#include <stdint.h>

/* Part of the format. A block of w components is a run of groups of w lanes, and component c is
 * lane c of every group. A last group of r < w * XOR_LANE bytes has lanes of r / w bytes. */
#define XOR_LANE 64

#define XOR_MAX_SOURCES 8 /* of one operation */
#define XOR_AHEAD 24      /* how many symbols further down a list are fetched early */
#define XOR_MAX_BAND 8    /* rows */
/* Field form jumps once for each factor. With more than this the jumps are predicted badly, and
 * there are rows enough for tall bands. */
#define XOR_MAX_FACTORS 256

/* Multiplies by x in GF(256) modulo x^8 + x^4 + x^3 + x^2 + 1, the derivative code's field. */
#define XOR_DOUBLE(e) ((e) << 1 ^ ((e) >> 7) * 0x11D)

struct xor_shape {
    uint32_t inputs, outputs, temporaries, components;
};

struct xor_list {
    size_t operations;
    uint8_t *counts;   /* the number of sources of each operation */
    uint32_t *symbols; /* each operation's target and sources, then XOR_AHEAD of padding */
};

struct xor_matrix {
    uint32_t block_count, row_count;
    uint32_t *blocks; /* the input blocks that are read; their components are the columns */
    uint32_t *rows;   /* the output symbols that are written, counted from the first output */
    /* For each band its height, then for each nonzero pattern a count and those columns. */
    uint16_t *bands;
    uint8_t *factors; /* or, in field form, one for each output block and block that is read */
    uint64_t *squares; /* likewise, or NULL. Row i of a square is its byte 7 - i */
};

struct xor_plan {
    struct xor_shape shape;
    int is_matrix;
    struct xor_list list;
    struct xor_matrix matrix;
    size_t reads; /* sources in the steps as given */
    size_t bytes; /* memory held */
};

enum xor_status {
    XOR_OK,
    XOR_NO_MEMORY,
    XOR_TRUNCATED,
    XOR_BAD_TARGET,
    XOR_BAD_SOURCE,
    XOR_TOO_LARGE,
};

/* Block i starts at base + slots[i] * stride or, if there are `addresses`, at addresses[i]. */
struct xor_blocks {
    uint8_t *base;
    size_t stride;
    const uint32_t *slots;
    uint8_t *const *addresses;
};

/* Checks `steps` (target, count, sources, and so on) and fills in the zeroed `plan`. Whatever the
 * result, xor_release frees the plan. */
enum xor_status xor_compile(struct xor_plan *plan, struct xor_shape shape, const uint32_t *steps,
                            size_t length);
void xor_release(struct xor_plan *plan);

/* The kernels that this CPU can run are numbered from 0, slowest first; NULL past the last. */
const char *xor_kernel_name(int kernel);

/* Runs a plan on blocks of `size` bytes. `scratch` has xor_scratch_size bytes, aligned to 64. */
size_t xor_scratch_size(const struct xor_plan *plan, size_t size);
void xor_run(const struct xor_plan *plan, int kernel, size_t size, struct xor_blocks inputs,
             struct xor_blocks outputs, uint8_t *scratch);

/* XORs the `size` bytes at `source` into `count` targets, none of which overlaps it. `later` is as
 * many addresses to fetch into the cache meanwhile. They need not be valid. */
void xor_scatter(int kernel, size_t size, const uint8_t *source, uint8_t *const *targets,
                 uint8_t *const *later, size_t count);

/* Memory fit to be scratch, in huge pages where that helps. */
uint8_t *xor_scratch_allocate(size_t size);
void xor_scratch_free(uint8_t *scratch);

#endif
