/* The 256 products of field form: each adds one multiple of eight `lanes` to the vectors `sum0` to
 * `sum7`. Multiplying by e is the bit matrix whose column j is e * x^j. Everything about e is a
 * constant here, so a product compiles to eight loads and about two dozen XORs.
 *
 * Products of four lanes would halve this code, but their extra jumps cost a sixth of the speed on
 * Ice Lake. The sums are variables because an array compiles more slowly, and to slower code. */
#ifndef FOUNTAIN_XOR_PRODUCTS_H
#define FOUNTAIN_XOR_PRODUCTS_H

#define FIELD_GROUP (8 * XOR_LANE)

/* The label to jump to, and the block that its code reads or writes. */
struct field_step {
    const void *code;
    uint8_t *block;
};

/* The XOR of the lanes that bits i of two columns select. */
#define SELECT(i, left, right, a, b, both)                                                        \
    (left >> i & 1 ? (right >> i & 1 ? both : a) : (right >> i & 1 ? b : zero))

#define ADD_ROW(i) sum##i ^= SELECT(i, e0, e1, a, b, ab) ^ SELECT(i, e2, e3, c, d, cd);

/* Adds four lanes, from `first`, whose column is `column`. With four at a time rows often share a
 * value, and sixteen registers are enough. */
#define ADD_LANES(first, column)                                                                  \
    {                                                                                             \
        enum { e0 = column, e1 = XOR_DOUBLE(e0), e2 = XOR_DOUBLE(e1), e3 = XOR_DOUBLE(e2) };      \
        vector a = AT(lanes + first * XOR_LANE), b = AT(lanes + (first + 1) * XOR_LANE);          \
        vector c = AT(lanes + (first + 2) * XOR_LANE), d = AT(lanes + (first + 3) * XOR_LANE);    \
        KEEP(a, b, c, d);                                                                         \
        vector ab = a ^ b, cd = c ^ d;                                                            \
        ADD_ROW(0) ADD_ROW(1) ADD_ROW(2) ADD_ROW(3) ADD_ROW(4) ADD_ROW(5) ADD_ROW(6) ADD_ROW(7)   \
    }

#define PRODUCT(e)                                                                                \
    times_##e : {                                                                                 \
        enum { column1 = XOR_DOUBLE(e), column2 = XOR_DOUBLE(column1) };                          \
        enum { column3 = XOR_DOUBLE(column2), column4 = XOR_DOUBLE(column3) };                    \
        const uint8_t *lanes = step->block + at;                                                  \
        __builtin_prefetch(lanes + ahead);                                                        \
        ADD_LANES(0, e)                                                                           \
        ADD_LANES(4, column4)                                                                     \
        goto *(++step)->code;                                                                     \
    }

#define PRODUCT_ADDRESS(e) &&times_##e,

/* Applies F to 0x00 and so on up to 0xff, as single tokens that can be part of a label. */
#define SIXTEEN(F, h)                                                                             \
    F(0x##h##0) F(0x##h##1) F(0x##h##2) F(0x##h##3) F(0x##h##4) F(0x##h##5)                       \
    F(0x##h##6) F(0x##h##7) F(0x##h##8) F(0x##h##9) F(0x##h##a) F(0x##h##b)                       \
    F(0x##h##c) F(0x##h##d) F(0x##h##e) F(0x##h##f)
#define EVERY_FACTOR(F)                                                                           \
    SIXTEEN(F, 0) SIXTEEN(F, 1) SIXTEEN(F, 2) SIXTEEN(F, 3) SIXTEEN(F, 4) SIXTEEN(F, 5)           \
    SIXTEEN(F, 6) SIXTEEN(F, 7) SIXTEEN(F, 8) SIXTEEN(F, 9) SIXTEEN(F, a) SIXTEEN(F, b)           \
    SIXTEEN(F, c) SIXTEEN(F, d) SIXTEEN(F, e) SIXTEEN(F, f)

#endif
