/* Choices that change the speed but not the result, and on which CPUs disagree. */
#ifndef FOUNTAIN_XOR_TUNING_H
#define FOUNTAIN_XOR_TUNING_H

#ifdef __x86_64__
#include <cpuid.h>
#endif

enum { ZEN_4_FAMILY = 25, ZEN_5_FAMILY = 26 };

/* Returns the family of an AMD CPU, or 0 for any other. */
static int amd_family(void) {
#ifdef __x86_64__
    static _Atomic int family; /* kept, since CPUID is slow in a virtual machine */
    if (!family && __builtin_cpu_is("amd")) {
        unsigned signature = 0, unused;
        __get_cpuid(1, &signature, &unused, &unused, &unused);
        unsigned base = signature >> 8 & 0xF, extension = signature >> 20 & 0xFF;
        family = (int)(base + extension);
    }
    return family;
#else
    return 0;
#endif
}

/* Whether list form should prefetch into the first-level cache, and not the second. That saves an
 * eighth of its time on Zen 5, and adds 30% on Zen 4. */
static int prefers_fetch_to_l1(void) { return amd_family() >= ZEN_5_FAMILY; }

/* Whether field form is faster than GFNI, for a matrix that can have both. On Zen 4, GFNI takes 10
 * to 50% longer for the usual stripes. */
static int prefers_field_form(void) { return amd_family() == ZEN_4_FAMILY; }

#endif
