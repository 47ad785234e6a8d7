/* Nadaraya-Watson (2.12) and local linear smoothing, of sums that lie at sorted points. */

typedef struct {
    const double *points, *counts; /* `size` of each */
    const double *sums;            /* `series` rows of `size` */
    const double *noise;           /* `size`, or null */
    count size, series;
    int inner, outer, degree; /* the kernel is (1 - |u|^inner)^outer */
} Smoother;

/* The weight on one row at each of n points. Where there is no spread to fit a line to, the fit is a constant. */
INLINE void local_weights(const Smoother *s, count first, count n, double at, double reach, double *RESTRICT weights,
                          double *RESTRICT offsets)
{
    const double *points = s->points + first, *counts = s->counts + first;
    double total = 0, centre = 0, spread = 0, inverse = 1 / reach;
    double square = s->inner == 2, second = s->outer > 1, third = s->outer > 2;
#pragma omp simd reduction(+ : total, centre)
    for (count i = 0; i < n; i++) {
        double u = (points[i] - at) * inverse, base = 1 - fabs(u) * (square * fabs(u) + (1 - square));
        base = (base + fabs(base)) / 2;
        double height = base * (second * base + (1 - second)) * (third * base + (1 - third));
        offsets[i] = u, weights[i] = height;
        total += height * counts[i], centre += height * counts[i] * u;
    }
    double scale = total > 1e-30 ? 1 / total : 0, tilt = 0;
    centre *= scale;
    if (s->degree) {
#pragma omp simd reduction(+ : spread)
        for (count i = 0; i < n; i++) spread += weights[i] * counts[i] * (offsets[i] - centre) * (offsets[i] - centre);
        spread *= scale;
        tilt = spread > 2.220446049250313e-13 * centre * centre + 1e-30 ? centre / spread : 0;
    }
    for (count i = 0; i < n; i++) weights[i] *= scale * (1 - tilt * (offsets[i] - centre));
}

/* For each of `at`, a row of out: the smooth of every series, the sum of squared weights times the noise, and
 * the weight at the last point that is not to the right. */
INLINE int local_fit(const Smoother *s, const double *at, const double *reach, count rows, double *out)
{
    double *weights = malloc(2 * s->size * sizeof(double));
    if (!weights) return -1;
    double *offsets = weights + s->size;
    for (count r = 0; r < rows; r++, out += s->series + 2) {
        count first = left_of(s->points, s->size, at[r] - reach[r]);
        count n = left_of(s->points + first, s->size - first, at[r] + reach[r]) + 1;
        local_weights(s, first, n, at[r], reach[r], weights, offsets);
        count k = 0;
        for (; k + 4 <= s->series; k += 4) four_dots(weights, s->sums + k * s->size + first, s->size, n, out + k);
        for (; k < s->series; k++) out[k] = dot(weights, s->sums + k * s->size + first, n);
        out[s->series + 1] = weights[left_of(s->points + first, n, at[r])];
        for (count i = 0; i < n && s->noise; i++) offsets[i] = weights[i] * weights[i];
        out[s->series] = s->noise ? dot(offsets, s->noise + first, n) : 0;
    }
    free(weights);
    return 0;
}
