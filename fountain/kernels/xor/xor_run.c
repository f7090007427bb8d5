/* Runs compiled plans: chooses tiles, lays out the scratch memory and calls a kernel's loops. */
#include <stdlib.h>
#include <string.h>
#ifdef _WIN32
#include <malloc.h>
#else
#include <sys/mman.h>
#endif

#include "../cpu.h"
#include "xor_plan.h"
#include "xor_products.h"
#include "xor_tuning.h"

#define CACHE_LINE 64
#define MAX_TILE 256 /* bytes of one symbol, in the widest kernel */
#define HUGE_PAGE ((size_t)2 << 20)

/* List form works on slices of the blocks: small enough that a slice of every symbol stays in the
 * cache, unless that would make them too short to stream, and never over the scratch limit.
 * Prefetching pays only once the slices far outgrow that cache. */
#define CACHE_BYTES ((size_t)512 << 10)
#define FETCH_BYTES ((size_t)3 << 20)
#define MIN_SLICE ((size_t)704)
#define MAX_SCRATCH ((size_t)36 << 20)

/* The cache into which list form prefetches. */
enum fetch { NO_FETCH, FETCH_TO_L1, FETCH_TO_L2 };

static inline __attribute__((always_inline)) void prefetch(const void *line, enum fetch fetch) {
    if (fetch == FETCH_TO_L1)
        __builtin_prefetch(line, 0, 3);
    else
        __builtin_prefetch(line, 0, 2);
}

struct matrix_job {
    const struct xor_matrix *matrix;
    size_t components;
    uint8_t **columns, **rows; /* the first lane of each */
    uint8_t *transposed;        /* room for one group of each block that is read */
};

/* A place in a matrix's bands, and where the tiles of its columns lie. */
struct cursor {
    const uint16_t *next;
    uint8_t *const *columns;
    size_t from, group;
};

static inline __attribute__((always_inline)) const uint8_t *next_column(struct cursor *cursor) {
    const uint8_t *column = cursor->columns[*cursor->next++] + cursor->from;
    /* Hides both values from the optimiser. It would work out where a pattern ends from its count,
     * and each pattern would then wait for the load of the previous one's. */
    __asm__("" : "+r"(column), "+r"(cursor->next));
    return column;
}

/* The portable kernel uses SSE2, which every x86-64 CPU has, and plain words elsewhere. On AArch64
 * vectors would be NEON over again. For a CPU without them, GCC 12 crashes on field form. */
#ifdef __x86_64__
#define PORTABLE_WIDTH 16
#else
#define PORTABLE_WIDTH 8
#endif

#define KERNEL(name) name##_portable
#define TARGET
#define WIDTH PORTABLE_WIDTH
#define KEEP(a, b, c, d)
#include "xor_loops.h"

#if defined(__x86_64__)
#define KERNEL(name) name##_avx2
#define TARGET __attribute__((target("avx2")))
#define WIDTH 32
#define KEEP(a, b, c, d) __asm__("" : "+x"(a), "+x"(b), "+x"(c), "+x"(d))
#include "xor_loops.h"

#define KERNEL(name) name##_avx512
#define WIDTH 64
#ifdef FOUNTAIN_EMULATE_AVX512 /* to test this width on a CPU without the instructions */
#define HAS_AVX512 1
#define TARGET
#define KEEP(a, b, c, d)
#else
#define HAS_AVX512 cpu_has(CPU_AVX512F)
#define TARGET __attribute__((target("avx512f")))
#define KEEP(a, b, c, d) __asm__("" : "+v"(a), "+v"(b), "+v"(c), "+v"(d))
#endif
#include "xor_loops.h"

#include "xor_gfni.h"
#define HAS_GFNI cpu_has(CPU_AVX512BW | CPU_GFNI)

#elif defined(__aarch64__)
#define KERNEL(name) name##_neon
#define TARGET
#define WIDTH 16
#define KEEP(a, b, c, d) __asm__("" : "+w"(a), "+w"(b), "+w"(c), "+w"(d))
#include "xor_loops.h"
#endif

struct kernel {
    const char *name;
    size_t width, tile;
    void (*run_list)(const struct xor_list *, uint8_t *const *, size_t, enum fetch);
    void (*run_bands)(const struct matrix_job *, size_t);
    void (*run_field)(const struct matrix_job *, size_t);
    void (*scatter)(size_t, const uint8_t *, uint8_t *const *, uint8_t *const *, size_t);
    void (*run_squares)(const struct matrix_job *, size_t); /* or NULL */
};

#define LOOPS(name) \
    sizeof(vector_##name), sizeof(tile_##name), run_list_##name, run_bands_##name, \
        run_field_##name, scatter_##name

static const struct kernel kernels[] = {
    {"portable", LOOPS(portable), NULL},
#if defined(__x86_64__)
    {"avx2", LOOPS(avx2), NULL},
    {"avx512", LOOPS(avx512), NULL},
    {"gfni", LOOPS(avx512), run_squares},
#elif defined(__aarch64__)
    {"neon", LOOPS(neon), NULL},
#endif
};

static int usable_kernels(void) {
#if defined(__x86_64__)
    if (!cpu_has(CPU_AVX2))
        return 1;
    if (!HAS_AVX512)
        return 2;
    return HAS_GFNI ? 4 : 3;
#else
    return sizeof kernels / sizeof *kernels;
#endif
}

const char *xor_kernel_name(int kernel) {
    return kernel < usable_kernels() ? kernels[kernel].name : NULL;
}

static size_t round_up(size_t n, size_t unit) { return (n + unit - 1) / unit * unit; }

static size_t table_size(size_t pointers) {
    return round_up((pointers + 1) * sizeof(uint8_t *), CACHE_LINE);
}

static uint8_t *block_at(struct xor_blocks blocks, size_t i) {
    return blocks.addresses ? blocks.addresses[i] : blocks.base + blocks.slots[i] * blocks.stride;
}

/* ---- List form. Scratch: the address of every symbol, then the temporaries. ---- */

static size_t list_symbols(const struct xor_plan *plan) {
    return (size_t)plan->shape.inputs + plan->shape.outputs + plan->shape.temporaries;
}

/* The length of slices that cut `size` bytes about evenly. */
static size_t slice_size(const struct xor_plan *plan, size_t size) {
    size_t limit = CACHE_BYTES / (list_symbols(plan) + 1);
    size_t room = MAX_SCRATCH / ((size_t)plan->shape.temporaries + 1);
    limit = limit > MIN_SLICE ? limit : MIN_SLICE;
    if (limit + CACHE_LINE > room) /* the pitch may be a line longer than the slice */
        limit = room < 2 * CACHE_LINE ? CACHE_LINE : room - CACHE_LINE;
    limit -= limit % CACHE_LINE;
    size_t slices = size / (limit + 1) + 1;
    return round_up((size + slices - 1) / slices, CACHE_LINE);
}

/* An odd number of lines, so that temporaries spread over the cache's sets. */
static size_t temporary_pitch(size_t slice) { return slice | CACHE_LINE; }

/* For slices shorter than a vector. */
static void run_list_bytes(const struct xor_list *list, uint8_t *const *where, size_t size) {
    const uint32_t *symbols = list->symbols;
    for (size_t i = 0; i < list->operations; symbols += 1 + list->counts[i++]) {
        for (size_t at = 0; at < size; at++) {
            uint8_t total = 0;
            for (int source = 1; source <= list->counts[i]; source++)
                total ^= where[symbols[source]][at];
            where[symbols[0]][at] = total;
        }
    }
}

static void run_list(const struct xor_plan *plan, const struct kernel *kernel, size_t size,
                     struct xor_blocks inputs, struct xor_blocks outputs, uint8_t *scratch) {
    size_t blocks = (size_t)plan->shape.inputs + plan->shape.outputs;
    size_t slice = slice_size(plan, size);
    int outgrows_cache = slice > FETCH_BYTES / (list_symbols(plan) + 1);
    enum fetch fetch = NO_FETCH;
    if (outgrows_cache)
        fetch = prefers_fetch_to_l1() ? FETCH_TO_L1 : FETCH_TO_L2;
    uint8_t **where = (uint8_t **)scratch, *temporaries = scratch + table_size(list_symbols(plan));
    for (size_t i = 0; i < plan->shape.temporaries; i++)
        where[blocks + i] = temporaries + i * temporary_pitch(slice);
    for (size_t at = 0; at < size; at += slice) {
        size_t length = size - at < slice ? size - at : slice;
        if (length < kernel->width && at) {
            /* Some bytes are made twice, which is harmless: they depend on the inputs alone. */
            length = kernel->width;
            at = size - length;
        }
        for (size_t i = 0; i < plan->shape.inputs; i++)
            where[i] = block_at(inputs, i) + at;
        for (size_t i = 0; i < plan->shape.outputs; i++)
            where[plan->shape.inputs + i] = block_at(outputs, i) + at;
        if (length < kernel->width)
            run_list_bytes(&plan->list, where, length);
        else
            kernel->run_list(&plan->list, where, length, fetch);
    }
}

/* ---- Matrices. Scratch: addresses, transposed groups, then a stage for last, short tiles. ---- */

static size_t matrix_table_size(const struct xor_plan *plan) {
    const struct xor_matrix *matrix = &plan->matrix;
    return table_size((size_t)matrix->block_count * plan->shape.components + matrix->row_count);
}

static size_t transposed_size(const struct xor_matrix *matrix) {
    return matrix->squares ? (size_t)matrix->block_count * FIELD_GROUP : 0;
}

static void place_columns(const struct matrix_job *job, size_t block, uint8_t *start) {
    for (size_t c = 0; c < job->components; c++)
        job->columns[block * job->components + c] = start + c * XOR_LANE;
}

/* Copies a short lane by words, of which the last may overlap. memcpy takes longer to start. */
static inline void copy_lane(uint8_t *target, const uint8_t *source, size_t size) {
    enum { WORD = 8 };
    if (size < WORD) {
        while (size--)
            target[size] = source[size];
        return;
    }
    for (size_t at = 0; at < size - WORD; at += WORD)
        memcpy(target + at, source + at, WORD);
    memcpy(target + size - WORD, source + size - WORD, WORD);
}

/* Copies the last `size` bytes of a block to the stage, widening the lanes of a short group. */
static inline void stage_block(uint8_t *staged, const uint8_t *source, size_t size, size_t w) {
    size_t lane = size % (w * XOR_LANE) / w, whole = size - lane * w;
    if (whole)
        memcpy(staged, source, whole);
    for (size_t c = 0; lane && c < w; c++)
        copy_lane(staged + whole + c * XOR_LANE, source + whole + c * lane, lane);
}

/* The reverse, for component c alone. */
static inline void unstage_row(uint8_t *target, const uint8_t *row, size_t size, size_t w,
                               size_t c) {
    size_t lane = size % (w * XOR_LANE) / w, whole = size - lane * w;
    for (size_t at = 0; at < whole; at += w * XOR_LANE)
        memcpy(target + at + c * XOR_LANE, row + at, XOR_LANE);
    copy_lane(target + whole + c * lane, row + whole, lane);
}

/* `w` is the plan's number of components. With short blocks it pays to have it a constant. */
static inline __attribute__((always_inline)) void
run_matrix(const struct xor_plan *plan, const struct kernel *kernel, size_t size,
           struct xor_blocks inputs, struct xor_blocks outputs, uint8_t *scratch, uint32_t w) {
    const struct xor_matrix *matrix = &plan->matrix;
    const uint32_t *rows = matrix->rows;
    void (*loop)(const struct matrix_job *, size_t) = kernel->run_bands;
    int can_use_squares = matrix->squares && kernel->run_squares;
    if (matrix->factors && (!can_use_squares || prefers_field_form()))
        loop = kernel->run_field;
    else if (can_use_squares)
        loop = kernel->run_squares;
    size_t tile = loop == kernel->run_bands ? w * kernel->tile : FIELD_GROUP;
    size_t blocks = matrix->block_count, rest = size % tile, whole = size - rest;
    uint8_t **table = (uint8_t **)scratch, *transposed = scratch + matrix_table_size(plan);
    uint8_t *stage = transposed + transposed_size(matrix);
    struct matrix_job job = {matrix, w, table, table + blocks * w, transposed};
    if (whole) {
        for (size_t i = 0; i < blocks; i++)
            place_columns(&job, i, block_at(inputs, matrix->blocks[i]));
        for (size_t i = 0; i < matrix->row_count; i++)
            job.rows[i] = block_at(outputs, rows[i] / w) + rows[i] % w * XOR_LANE;
        loop(&job, whole);
    }
    if (!rest)
        return;
    for (size_t i = 0; i < blocks; i++) {
        stage_block(stage + i * tile, block_at(inputs, matrix->blocks[i]) + whole, rest, w);
        place_columns(&job, i, stage + i * tile);
    }
    for (size_t i = 0; i < matrix->row_count; i++)
        job.rows[i] = stage + (blocks + rows[i] / w) * tile + rows[i] % w * XOR_LANE;
    loop(&job, tile);
    for (size_t i = 0; i < matrix->row_count; i++)
        unstage_row(block_at(outputs, rows[i] / w) + whole, job.rows[i], rest, w, rows[i] % w);
}

size_t xor_scratch_size(const struct xor_plan *plan, size_t size) {
    if (!plan->is_matrix)
        return table_size(list_symbols(plan)) +
               plan->shape.temporaries * temporary_pitch(slice_size(plan, size));
    size_t blocks = (size_t)plan->matrix.block_count + plan->shape.outputs;
    return matrix_table_size(plan) + transposed_size(&plan->matrix) +
           blocks * plan->shape.components * MAX_TILE;
}

void xor_run(const struct xor_plan *plan, int kernel, size_t size, struct xor_blocks inputs,
             struct xor_blocks outputs, uint8_t *scratch) {
    if (!plan->is_matrix)
        run_list(plan, &kernels[kernel], size, inputs, outputs, scratch);
    else if (plan->shape.components == 8)
        run_matrix(plan, &kernels[kernel], size, inputs, outputs, scratch, 8);
    else
        run_matrix(plan, &kernels[kernel], size, inputs, outputs, scratch, plan->shape.components);
}

void xor_scatter(int kernel, size_t size, const uint8_t *source, uint8_t *const *targets,
                 uint8_t *const *later, size_t count) {
    kernels[kernel].scatter(size, source, targets, later, count);
}

#ifdef _WIN32
uint8_t *xor_scratch_allocate(size_t size) { return _aligned_malloc(size, CACHE_LINE); }

void xor_scratch_free(uint8_t *scratch) { _aligned_free(scratch); }

#else
uint8_t *xor_scratch_allocate(size_t size) {
    void *memory;
    size_t alignment = size < HUGE_PAGE / 2 ? CACHE_LINE : HUGE_PAGE;
    size = round_up(size, alignment);
    if (posix_memalign(&memory, alignment, size))
        return NULL;
#ifdef MADV_HUGEPAGE
    if (alignment == HUGE_PAGE)
        madvise(memory, size, MADV_HUGEPAGE); /* only a hint: a refusal changes nothing */
#endif
    return memory;
}

void xor_scratch_free(uint8_t *scratch) { free(scratch); }
#endif
