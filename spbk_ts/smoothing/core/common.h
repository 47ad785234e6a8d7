/* What all kernels share. They see only checked pointers and sizes, and never the interpreter. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef ptrdiff_t count;

/* MSVC knows `restrict` only under /std:c11, which versions before 2019 lack. */
#ifdef _MSC_VER
#define RESTRICT __restrict
#else
#define RESTRICT restrict
#endif

/* Four doubles at any address: a vector where the compiler has such a type, and a plain struct elsewhere. */
#if defined(__GNUC__) && !defined(SPBK_PLAIN_C)
#define INLINE static inline __attribute__((always_inline))
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#define LANE(q, k) ((q)[k])
#define ZERO ((quad){0, 0, 0, 0})
#define TIMES(s, q) ((s) * (q))
#define PLUS_TIMES(q, s, other) ((q) + (s) * (other))
#define PLUS_PRODUCT(q, one, other) ((q) + (one) * (other))
#else
#define INLINE static inline
typedef struct { double lane[4]; } quad;
#define LANE(q, k) ((q).lane[k])
#define ZERO ((quad){{0, 0, 0, 0}})
#define TIMES(s, q) PLUS_TIMES(ZERO, s, q)
#define PLUS_TIMES(q, s, other) PLUS_PRODUCT(q, (quad){{s, s, s, s}}, other)
INLINE quad PLUS_PRODUCT(quad q, quad one, quad other)
{
    for (int k = 0; k < 4; k++) q.lane[k] += one.lane[k] * other.lane[k];
    return q;
}
#endif
#define AT(pointer) (*(quad *)(pointer))
#define TOTAL(q) ((LANE(q, 0) + LANE(q, 1)) + (LANE(q, 2) + LANE(q, 3)))

INLINE count least(count a, count b) { return a < b ? a : b; }

INLINE double dot(const double *a, const double *b, count n)
{
    quad even = ZERO, odd = ZERO;
    count i = 0;
    for (; i + 8 <= n; i += 8) {
        even = PLUS_PRODUCT(even, AT(a + i), AT(b + i));
        odd = PLUS_PRODUCT(odd, AT(a + i + 4), AT(b + i + 4));
    }
    double sum = TOTAL(even) + TOTAL(odd);
    for (; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* Four dot products at once, of a with rows of b that lie `stride` apart. */
INLINE void four_dots(const double *a, const double *b, count stride, count n, double *out)
{
    quad sums[4] = {ZERO, ZERO, ZERO, ZERO};
    count i = 0;
    for (; i + 4 <= n; i += 4)
        for (int k = 0; k < 4; k++) sums[k] = PLUS_PRODUCT(sums[k], AT(a + i), AT(b + k * stride + i));
    for (int k = 0; k < 4; k++) out[k] = TOTAL(sums[k]) + dot(a + i, b + k * stride + i, n - i);
}

/* a += s * b */
INLINE void add_times(double *a, double s, const double *b, count n)
{
    count i = 0;
    for (; i + 4 <= n; i += 4) AT(a + i) = PLUS_TIMES(AT(a + i), s, AT(b + i));
    for (; i < n; i++) a[i] += s * b[i];
}

/* The last of n sorted values that is at most x, or the first if there is none. */
INLINE count left_of(const double *sorted, count n, double x)
{
    count left = 0;
    for (; n > 1; n -= n / 2) left += sorted[left + n / 2] <= x ? n / 2 : 0;
    return left;
}

/* The broken line through n points at x, and flat beyond them. */
INLINE double along(const double *xs, const double *ys, count n, double x)
{
    count k = left_of(xs, n, x);
    return k == n - 1 || x <= xs[k] ? ys[k] : (ys[k + 1] - ys[k]) / (xs[k + 1] - xs[k]) * (x - xs[k]) + ys[k];
}
