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
