/* What a kernel for the CPU takes from the C library and from the compiler. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline, unused))
#define OUTLINE static __attribute__((noinline, unused))
#define PURE __attribute__((const))
#define PRAGMA(text) _Pragma(#text)
#define UNROLL(count) PRAGMA(GCC unroll count)
#define APART __attribute__((aligned(128))) /* for structs that different threads write to */
#define LOWEST_BIT __builtin_ctz
#define ACCUMULATE(sum, value) ((sum) += (value))
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
#define HAS_FMA 1
#endif
