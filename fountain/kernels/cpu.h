/* What an x86-64 CPU can run, asked of the CPU itself. __builtin_cpu_supports depends on the
 * compiler's runtime library, and with zig's it finds nothing. */
#ifndef FOUNTAIN_CPU_H
#define FOUNTAIN_CPU_H

#ifdef __x86_64__
#include <cpuid.h>

enum cpu_feature {
    CPU_EXAMINED = 1 << 0,
    CPU_SSE42 = 1 << 1,
    CPU_PCLMUL = 1 << 2,
    CPU_AVX2 = 1 << 3,
    CPU_AVX512F = 1 << 4,
    CPU_AVX512BW = 1 << 5,
    CPU_GFNI = 1 << 6,
    CPU_VPCLMUL = 1 << 7,
};

/* Returns the features that the CPU has, and whose registers the operating system saves. */
static inline unsigned examine_cpu(void) {
    enum { SAVES_AVX = 0x06, SAVES_AVX512 = 0xE6 };
    unsigned unused, basic = 0, extended_b = 0, extended_c = 0, saved = 0;
    __get_cpuid(1, &unused, &unused, &basic, &unused);
    __get_cpuid_count(7, 0, &unused, &extended_b, &extended_c, &unused);
    if (basic & bit_OSXSAVE)
        __asm__ volatile("xgetbv" : "=a"(saved), "=d"(unused) : "c"(0));
    int avx = (basic & bit_AVX) && (saved & SAVES_AVX) == SAVES_AVX;
    int avx512 = avx && (saved & SAVES_AVX512) == SAVES_AVX512;
    return CPU_EXAMINED | (basic & bit_SSE4_2 ? CPU_SSE42 : 0) |
           (basic & bit_PCLMUL ? CPU_PCLMUL : 0) | (avx && extended_b & bit_AVX2 ? CPU_AVX2 : 0) |
           (avx512 && extended_b & bit_AVX512F ? CPU_AVX512F : 0) |
           (avx512 && extended_b & bit_AVX512BW ? CPU_AVX512BW : 0) |
           (extended_c & bit_GFNI ? CPU_GFNI : 0) |
           (avx && extended_c & bit_VPCLMULQDQ ? CPU_VPCLMUL : 0);
}

/* Whether all of `features` can be used. */
static inline int cpu_has(unsigned features) {
    static _Atomic unsigned found; /* kept, since CPUID is slow in a virtual machine */
    if (!found)
        found = examine_cpu();
    return (found & features) == features;
}

/* Returns the family of an AMD CPU, or 0 for any other. */
static inline int amd_family(void) {
    static _Atomic int family = -1;
    if (family < 0) {
        unsigned unused, vendor = 0, signature = 0;
        __get_cpuid(0, &unused, &vendor, &unused, &unused);
        __get_cpuid(1, &signature, &unused, &unused, &unused);
        unsigned base = signature >> 8 & 0xF, extension = signature >> 20 & 0xFF;
        family = vendor == signature_AMD_ebx ? (int)(base + extension) : 0;
    }
    return family;
}

#else
static inline int amd_family(void) { return 0; }
#endif

#endif
