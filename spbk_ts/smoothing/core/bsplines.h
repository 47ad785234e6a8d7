/* Cubic B-splines, by the recurrence of Cox and de Boor. */

/* For each x, a row of the `size` B-splines on size + 4 knots, and one of their slopes. Both must start as zeros. */
INLINE int bsplines(const double *knots, count size, const double *x, count rows, double *values, double *slopes)
{
    for (count r = 0; r < rows; r++) {
        count first = left_of(knots + 3, size - 3, x[r]);
        const double *left = knots + first + 3;
        double *own = values + r * size + first;
        own[0] = 1;
        for (int degree = 1; degree <= 3; degree++)
            for (int j = degree; j > 0; j--) { /* each function of the degree below is shared between two */
                double low = left[j - degree], high = left[j], part = high > low ? own[j - 1] / (high - low) : 0;
                own[j] += part * (x[r] - low), own[j - 1] = part * (high - x[r]);
                if (degree == 3 && slopes) slopes[r * size + first + j] += 3 * part, slopes[r * size + first + j - 1] -= 3 * part;
            }
    }
    return 0;
}

/* From n - 1 steps to n cumulative sums, which are 0 in the middle. The sums lie `stride` apart. */
INLINE void sum_outwards(const double *steps, count n, double *sums, count stride)
{
    count middle = (n - 1) / 2;
    sums[middle * stride] = 0;
    for (count k = middle; k + 1 < n; k++) sums[(k + 1) * stride] = sums[k * stride] + steps[k];
    for (count k = middle; k > 0; k--) sums[(k - 1) * stride] = sums[k * stride] - steps[k - 1];
}

/* A column of n + 4 coefficients for each of n interior knots. Returns 1 if knots coincide. */
INLINE int natural_splines(const double *t, count n, double *coefs)
{
    double *diagonal = malloc(4 * (n + 4) * sizeof(double));
    if (!diagonal) return -1;
    double *below = diagonal + n + 4, *steps = below + n + 4, *slopes = steps + n + 4;
    int status = 0;
    for (count k = 0; k < n; k++) { /* the Cholesky factor of the overlaps of the second derivatives' hats */
        below[k] = k ? (t[k + 4] - t[k + 3]) / 6 / diagonal[k - 1] : 0;
        diagonal[k] = sqrt((t[k + 5] - t[k + 3]) / 3 - below[k] * below[k]);
        status |= !(diagonal[k] > 0);
    }
    for (count j = 0; j < n && !status; j++) {
        memset(steps, 0, (n + 2) * sizeof(double));
        double curvature = 1;
        for (count k = j; k >= 0; k--) {
            curvature /= diagonal[k];
            steps[k + 1] = curvature * (t[k + 5] - t[k + 3]) / 2;
            curvature *= -below[k];
        }
        sum_outwards(steps, n + 3, slopes, 1);
        for (count k = 0; k < n + 3; k++) slopes[k] *= (t[k + 4] - t[k + 1]) / 3;
        sum_outwards(slopes, n + 4, coefs + j, n);
    }
    free(diagonal);
    return status;
}
