/* The evidence for a jump after each point of a profile, and for a kink at it, beside a penalised curve. */

typedef struct {
    const double *gaps, *log_chances; /* `points` - 1 of each */
    const double *columns;            /* a row for each point: `functions` entries, then the residual and the precision */
    const double *scores, *dropped;   /* `functions`, and `levels` rows of as many */
    const double *likelihoods;        /* `levels` */
    double least_sizes[2];
    count points, functions, levels;
} Profile;

/* Sums over the points beyond each place are carried from the right end to the left. */
INLINE int scan_breaks(const Profile *p, double *evidence, double *sizes)
{
    count k = p->functions, width = k + 2, places = p->points - 1;
    double *sums = calloc(2 * width + 2 * k, sizeof(double)), own[2] = {0, 0};
    if (!sums) return -1;
    double *steps = sums, *hinges = sums + width, *squares = hinges + width, *products = squares + k;
    for (count place = places - 1; place >= 0; place--) {
        double gap = p->gaps[place];
        add_times(steps, 1, p->columns + (place + 1) * width, width);
        add_times(hinges, gap, steps, width);
        own[0] = steps[k + 1], own[1] += gap * (2 * hinges[k + 1] - gap * steps[k + 1]);
        for (int order = 0; order < 2; order++) {
            const double *loadings = sums + order * width;
            for (count j = 0; j < k; j++) squares[j] = loadings[j] * loadings[j], products[j] = loadings[j] * p->scores[j];
            double outside = own[order] - dot(loadings, loadings, k), least = p->least_sizes[order];
            for (count l = 0; l < p->levels; l++) {
                count at = (order * places + place) * p->levels + l;
                double information = outside + dot(squares, p->dropped + l * k, k);
                evidence[at] = -INFINITY, sizes[at] = 0;
                if (!(information > 1e-10 * own[order])) continue;
                double size = sizes[at] = (loadings[k] + dot(products, p->dropped + l * k, k)) / information;
                double signal = size * size * information, prior = (fabs(size) > least ? size * size : least * least) * information;
                evidence[at] = (signal * prior / (1 + prior) - log(1 + prior)) / 2 + p->log_chances[place] + p->likelihoods[l];
            }
        }
    }
    free(sums);
    return 0;
}

/* Of standardised sums over windows of each width: those of the first width, then each width's mean and largest square. */
INLINE int window_squares(const double *sums, const double *variances, count n, const int32_t *widths, count tried,
                          double *first, double *means, double *largest)
{
    double *totals = calloc(2 * (n + 1), sizeof(double));
    if (!totals) return -1;
    double *noise = totals + n + 1;
    for (count k = 0; k < n; k++) totals[k + 1] = totals[k] + sums[k], noise[k + 1] = noise[k] + variances[k];
    double floor = 1e-12 * noise[n] + 1e-300;
    for (count w = 0; w < tried; w++) {
        means[w] = largest[w] = 0;
        for (count k = 0; k < n; k++) {
            count end = least(k + widths[w], n);
            double sum = totals[end] - totals[k], variance = noise[end] - noise[k];
            variance = variance > floor ? variance : floor;
            double square = sum * sum / variance;
            means[w] += square, largest[w] = square > largest[w] ? square : largest[w];
            if (!w) first[k] = sum / sqrt(variance);
        }
        means[w] /= n;
    }
    free(totals);
    return 0;
}
