/* The inner loops. xor_run.c includes this once for each kernel, having defined
 *
 *   KERNEL(name)  which gives a name that kernel's suffix,
 *   TARGET        the attribute that enables its instructions,
 *   WIDTH         the bytes in one of its vectors, and
 *   KEEP(...)     which asks that four vectors be held in registers, not loaded at each use.
 *
 * The compiler's vector types do the rest; with AVX-512 it fuses a ^ b ^ c into one instruction.
 */
#define vector KERNEL(vector)
#define tile KERNEL(tile)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define AT(address) (*(vector *)(address))

#if WIDTH == 8 /* GCC 12 for AArch64 can crash on a vector of one element */
typedef uint64_t vector __attribute__((aligned(1), may_alias));
#else
typedef uint64_t vector __attribute__((vector_size(WIDTH), aligned(1), may_alias));
#endif

/* ---- List form ---- */

/* One operation over `size` bytes, at least a vector. `count` is a constant in each use, so the
 * pointers stay in registers. The target may be a source: the last vector, which overlaps the one
 * before it, is therefore computed first.
 *
 * With `fetch`, each line that it uses is matched by a prefetch for a later operation. They have to
 * be spread out like this: a whole slice at once, or only its first lines, gains nothing. */
INLINE void KERNEL(combine)(uint8_t *const *where, const uint32_t *symbols, const int count,
                            size_t size, const enum fetch fetch) {
    uint8_t *target = where[symbols[0]];
    const uint8_t *sources[XOR_MAX_SOURCES], *later[1 + XOR_MAX_SOURCES];
    vector last = {0};
    for (int i = 0; i < count; i++) {
        sources[i] = where[symbols[1 + i]];
        last ^= AT(sources[i] + size - WIDTH);
    }
    for (int i = 0; fetch && i <= count; i++) {
        later[i] = where[symbols[XOR_AHEAD + i]];
        prefetch(later[i] + size - 1, fetch);
    }
    for (size_t at = 0; at < size - WIDTH; at += WIDTH) {
        vector total = {0};
        if (fetch && at % CACHE_LINE == 0)
            for (int i = 0; i <= count; i++)
                prefetch(later[i] + at, fetch);
        for (int i = 0; i < count; i++)
            total ^= AT(sources[i] + at);
        AT(target + at) = total;
    }
    AT(target + size - WIDTH) = last;
}

INLINE void KERNEL(operate)(const struct xor_list *list, uint8_t *const *where, size_t size,
                            const enum fetch fetch) {
    const uint32_t *symbols = list->symbols;
    for (size_t i = 0; i < list->operations; symbols += 1 + list->counts[i++]) {
        switch (list->counts[i]) {
#define CASE(count) case count: KERNEL(combine)(where, symbols, count, size, fetch); break
            CASE(0); CASE(1); CASE(2); CASE(3); CASE(4); CASE(5); CASE(6); CASE(7); CASE(8);
#undef CASE
        }
    }
}

static TARGET void KERNEL(run_list)(const struct xor_list *list, uint8_t *const *where, size_t size,
                                    enum fetch fetch) {
    if (fetch == NO_FETCH)
        KERNEL(operate)(list, where, size, NO_FETCH);
    else if (fetch == FETCH_TO_L1 && WIDTH == 64) /* the CPUs that want it all have AVX-512 */
        KERNEL(operate)(list, where, size, FETCH_TO_L1);
    else
        KERNEL(operate)(list, where, size, FETCH_TO_L2);
}

/* ---- Band form ---- */

#define TILE_VECTORS (WIDTH < 16 ? 8 : 4)
#define EACH(v) _Pragma("GCC unroll 8") for (size_t v = 0; v < TILE_VECTORS; v++)

/* As much of one symbol as is worked on at a time. */
typedef struct {
    vector part[TILE_VECTORS];
} tile;
_Static_assert(sizeof(tile) % XOR_LANE == 0 && sizeof(tile) <= MAX_TILE, "a tile is whole lanes");

/* Part v of the tile that starts at `lane`, in a block whose groups have `group` bytes. */
#define PART(lane, v, group) AT((lane) + (v) * WIDTH / XOR_LANE * (group) + (v) * WIDTH % XOR_LANE)

/* Adds the columns of one pattern to the running XOR, and that to the row that turns next. */
INLINE void KERNEL(pass)(struct cursor *cursor, tile *running, tile *row) {
    size_t count = *cursor->next++;
    if (count & 1) {
        const uint8_t *a = next_column(cursor);
        EACH(v) running->part[v] ^= PART(a, v, cursor->group);
    }
    for (count /= 2; count; count--) {
        const uint8_t *a = next_column(cursor), *b = next_column(cursor);
        EACH(v) running->part[v] ^= PART(a, v, cursor->group) ^ PART(b, v, cursor->group);
    }
    EACH(v) row->part[v] ^= running->part[v];
}

/* Computes the rows of a band. The row that turns between patterns i - 1 and i is the number of
 * trailing zeros of i. Rows 0 and 1 take three turns in four, and are kept in registers. */
INLINE void KERNEL(band)(struct cursor *cursor, uint32_t height, tile *rows) {
    tile running = {0}, first = {0}, second = {0};
    if (height == 1) {
        KERNEL(pass)(cursor, &running, &first);
    } else {
        for (uint32_t i = 4;; i += 4) {
            KERNEL(pass)(cursor, &running, &second);
            KERNEL(pass)(cursor, &running, &first);
            if (i == 1u << height)
                break;
            KERNEL(pass)(cursor, &running, &rows[__builtin_ctz(i)]);
            KERNEL(pass)(cursor, &running, &first);
        }
        EACH(v) rows[1].part[v] = second.part[v];
        /* The last pattern has the top row alone, which turns off at the end. */
        KERNEL(pass)(cursor, &running, &rows[height - 1]);
    }
    EACH(v) rows[0].part[v] = first.part[v];
}

/* Runs a matrix over the first `size` bytes of its blocks, a whole number of tiles. */
static TARGET void KERNEL(run_bands)(const struct matrix_job *job, size_t size) {
    size_t group = job->components * XOR_LANE;
    tile rows[XOR_MAX_BAND] __attribute__((aligned(CACHE_LINE)));
    for (size_t at = 0; at < size; at += job->components * sizeof(tile)) {
        struct cursor cursor = {job->matrix->bands, job->columns, at, group};
        for (uint32_t row = 0; row < job->matrix->row_count;) {
            uint32_t height = *cursor.next++;
            for (uint32_t i = 2; i < height; i++)
                EACH(v) rows[i].part[v] = (vector){0};
            KERNEL(band)(&cursor, height, rows);
            for (uint32_t i = 0; i < height; i++) {
                uint8_t *target = job->rows[row++] + at;
                EACH(v) PART(target, v, group) = rows[i].part[v];
            }
        }
    }
}

/* ---- Scattering ---- */

/* XORs a block into `count` others. Those lie anywhere in far more memory than the cache holds, so
 * each line that is used is matched by a prefetch from `later`, the next block's targets. */
static TARGET void KERNEL(scatter)(size_t size, const uint8_t *source, uint8_t *const *targets,
                                   uint8_t *const *later, size_t count) {
    size_t at = 0;
    for (; at + sizeof(tile) <= size; at += sizeof(tile)) {
        tile data;
        EACH(v) data.part[v] = AT(source + at + v * WIDTH);
        for (size_t i = 0; i < count; i++) {
            uint8_t *target = targets[i] + at;
            for (size_t line = 0; line < sizeof(tile); line += CACHE_LINE)
                prefetch(later[i] + at + line, FETCH_TO_L2);
            EACH(v) AT(target + v * WIDTH) ^= data.part[v];
        }
    }
    for (size_t i = 0; i < count; i++)
        for (size_t rest = at; rest < size; rest++)
            targets[i][rest] ^= source[rest];
}

/* ---- Field form ---- */

/* As run_bands, with one group for a tile. The factors are first turned into a program, in which
 * each product jumps straight to the next and each output block ends at `store`. The products use
 * `step`, `at`, `ahead`, `zero` and the sums. */
static TARGET void KERNEL(run_field)(const struct matrix_job *job, size_t size) {
    static const void *const products[256] = {EVERY_FACTOR(PRODUCT_ADDRESS)};
    const vector zero = {0};
    const uint8_t *factor = job->matrix->factors;
    size_t blocks = job->matrix->block_count;
    struct field_step program[2 * XOR_MAX_FACTORS], *end = program;
    for (size_t row = 0; row < job->matrix->row_count; row += 8) {
        for (size_t block = 0; block < blocks; block++)
            *end++ = (struct field_step){products[*factor++], job->columns[8 * block]};
        *end++ = (struct field_step){&&store, job->rows[row]};
    }
    for (size_t group = 0; group < size; group += FIELD_GROUP) {
        /* Only the first pass over a group would meet the memory, so each pass fetches one lane of
         * the next group meanwhile. */
        size_t pass = 0;
        for (const struct field_step *first = program; first < end; first += blocks + 1) {
            for (size_t at = group; at < group + XOR_LANE; at += WIDTH) {
                const struct field_step *step = first;
                size_t ahead = FIELD_GROUP + pass++ % 8 * XOR_LANE;
                vector sum0 = zero, sum1 = zero, sum2 = zero, sum3 = zero;
                vector sum4 = zero, sum5 = zero, sum6 = zero, sum7 = zero;
                goto *step->code;
                EVERY_FACTOR(PRODUCT)
            store:;
                const vector sum[8] = {sum0, sum1, sum2, sum3, sum4, sum5, sum6, sum7};
                uint8_t *target = step->block + at;
                _Pragma("GCC unroll 8") for (size_t c = 0; c < 8; c++) {
                    AT(target + c * XOR_LANE) = sum[c];
                    __builtin_prefetch(target + FIELD_GROUP + c * XOR_LANE, 1);
                }
            }
        }
    }
}

#undef PART
#undef KEEP
#undef vector
#undef tile
#undef INLINE
#undef AT
#undef EACH
#undef TILE_VECTORS
#undef KERNEL
#undef TARGET
#undef WIDTH
