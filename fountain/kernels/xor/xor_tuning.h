/* Choices that change the speed but not the result, and on which CPUs disagree. */
#ifndef FOUNTAIN_XOR_TUNING_H
#define FOUNTAIN_XOR_TUNING_H

#include "../cpu.h"

enum { ZEN_4_FAMILY = 25, ZEN_5_FAMILY = 26 };

/* Whether list form should prefetch into the first-level cache, and not the second. That saves an
 * eighth of its time on Zen 5, and adds 30% on Zen 4. */
static int prefers_fetch_to_l1(void) { return amd_family() >= ZEN_5_FAMILY; }

/* Whether field form is faster than GFNI, for a matrix that can have both. On Zen 4, GFNI takes 10
 * to 50% longer for the usual stripes. */
static int prefers_field_form(void) { return amd_family() == ZEN_4_FAMILY; }

#endif
