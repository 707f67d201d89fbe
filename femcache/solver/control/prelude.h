/* What all of femcache's C begins with. */

#if __GNUC__ >= 12 && !defined(__clang__)
#pragma GCC optimize("no-thread-jumps", "no-tree-pre") /* they would keep loops from vectors */
#endif

#include <limits.h>
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#define OUTLINE static __attribute__((noinline))
#define EACH(index, count) for (long index = 0; index < (count); index++)
#define INDEPENDENT(index, count) _Pragma("GCC ivdep") EACH(index, count) /* may be vectorised */

/* Inlining calls and unrolling loops lets a game's loops over points be vectorised. For long
formulas it would cost more time in the compiler than it saves. */
#if STATEMENTS < 400
#define INLINE static inline __attribute__((always_inline))
#define ALL(index, count) _Pragma("GCC unroll 64") EACH(index, count)
#else
#define INLINE static
#define ALL EACH
#endif

/* glibc has these for vectors too, but declares that only where arithmetic may be reordered. */
#if __GLIBC__ * 100 + __GLIBC_MINOR__ >= 222 && defined(__x86_64__) && !defined(__clang__)
__attribute__((simd("notinbranch"), const)) double exp(double), log(double), pow(double, double);
#endif

/* Each is one instruction. If an argument is NaN, they give the second. */
INLINE double least(double a, double b) { return a < b ? a : b; }
INLINE double greatest(double a, double b) { return a > b ? a : b; }
INLINE double clip(double x, double low, double high) { return least(high, greatest(low, x)); }
