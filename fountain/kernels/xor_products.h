/* The 256 cases of field form: each adds one multiple of eight `lanes` to the eight vectors of
 * `sum`. Multiplying by e is the bit matrix whose column j is e * x^j. Everything about e is a
 * constant here, so a case compiles to eight loads and about two dozen XORs. */
#ifndef FOUNTAIN_XOR_PRODUCTS_H
#define FOUNTAIN_XOR_PRODUCTS_H

/* Bits i of two columns, and the XOR of the lanes that they select. */
#define BITS(i, left, right) ((left >> i & 1) | (right >> i & 1) << 1)
#define SELECT(bits, a, b, both) (bits == 3 ? both : bits == 2 ? b : bits == 1 ? a : zero)

#define ADD_ROW(i, p, q, r, s)                                                                    \
    {                                                                                             \
        enum { low = BITS(i, p, q), high = BITS(i, r, s) };                                       \
        sum[i] ^= SELECT(low, a, b, ab) ^ SELECT(high, c, d, cd);                                 \
        KEEP(sum[i]);                                                                             \
    }

/* Four columns at a time: rows then often share a value, and sixteen registers are enough. */
#define ADD_COLUMNS(first, ...)                                                                   \
    {                                                                                             \
        vector a = AT(lanes + first * XOR_LANE), b = AT(lanes + (first + 1) * XOR_LANE);          \
        vector c = AT(lanes + (first + 2) * XOR_LANE), d = AT(lanes + (first + 3) * XOR_LANE);    \
        KEEP(a); KEEP(b); KEEP(c); KEEP(d);                                                       \
        vector ab = a ^ b, cd = c ^ d;                                                            \
        ADD_ROW(0, __VA_ARGS__) ADD_ROW(1, __VA_ARGS__) ADD_ROW(2, __VA_ARGS__)                   \
        ADD_ROW(3, __VA_ARGS__) ADD_ROW(4, __VA_ARGS__) ADD_ROW(5, __VA_ARGS__)                   \
        ADD_ROW(6, __VA_ARGS__) ADD_ROW(7, __VA_ARGS__)                                           \
    }

#define PRODUCT(e)                                                                                \
    case e: {                                                                                     \
        enum { e0 = e, e1 = XOR_DOUBLE(e0), e2 = XOR_DOUBLE(e1), e3 = XOR_DOUBLE(e2) };           \
        enum { e4 = XOR_DOUBLE(e3), e5 = XOR_DOUBLE(e4), e6 = XOR_DOUBLE(e5) };                   \
        enum { e7 = XOR_DOUBLE(e6) };                                                             \
        ADD_COLUMNS(0, e0, e1, e2, e3)                                                            \
        ADD_COLUMNS(4, e4, e5, e6, e7)                                                            \
        break;                                                                                    \
    }

#define PRODUCTS_4(e) PRODUCT(e) PRODUCT(e + 1) PRODUCT(e + 2) PRODUCT(e + 3)
#define PRODUCTS_16(e) PRODUCTS_4(e) PRODUCTS_4(e + 4) PRODUCTS_4(e + 8) PRODUCTS_4(e + 12)
#define PRODUCTS_64(e) PRODUCTS_16(e) PRODUCTS_16(e + 16) PRODUCTS_16(e + 32) PRODUCTS_16(e + 48)
#define EVERY_PRODUCT PRODUCTS_64(0) PRODUCTS_64(64) PRODUCTS_64(128) PRODUCTS_64(192)

#endif
