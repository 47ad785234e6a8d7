/* What forecasts need along their paths. */

/* total += for each x the curve of its own draw, continued with that draw's slope. */
INLINE int add_drawn_curves(const double *nodes, count size, const double *values, const double *slopes, const double *x,
                            const int32_t *which, count rows, double *total)
{
    Lattice lattice;
    if (make_lattice(&lattice, nodes, size, rows)) return -1;
    for (count r = 0; r < rows; r++) total[r] += continued(&lattice, values + which[r] * size, slopes[which[r]], x[r]);
    free(lattice.below);
    return 0;
}

/* Row 0 of `factors` is given, and row t + 1 follows sizes[t], for each of so many settings. */
INLINE int volatility_factors(const double *sizes, const int32_t *ages, count rows, const double *reactions,
                              const double *persistences, count settings, double *factors)
{
    for (count t = 0; t < rows; t++, factors += settings) {
        int anew = ages && t && !ages[t];
        for (count k = 0; k < settings; k++)
            factors[settings + k] = 1 - persistences[k] + reactions[k] * sizes[t] +
                                    (persistences[k] - reactions[k]) * (anew ? 1 : factors[k]);
    }
    return 0;
}
