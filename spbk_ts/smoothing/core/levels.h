/* The restricted likelihood of a ridge penalty at many levels, for one group of coefficients net of all others. */

#define MOST_LEVELS 64

/* A positive definite matrix's inverse, in place, by sweeping each pivot. Returns 1 if a pivot is not positive. */
INLINE int invert(double *a, count n)
{
    for (count k = 0; k < n; k++) {
        double *row = a + k * n, pivot = row[k];
        if (!(pivot > 0)) return 1;
        row[k] = 1;
        for (count j = 0; j < n; j++) row[j] /= pivot;
        for (count i = 0; i < n; i++) {
            if (i == k) continue;
            double factor = a[i * n + k];
            add_times(a + i * n, -factor, row, n);
            a[i * n + k] = -factor * row[k];
        }
    }
    return 0;
}

/* Householder's reflections leave a symmetric matrix tridiagonal, and turn the vector z along with it. */
INLINE void tridiagonalise(double *a, count n, double *z, double *work)
{
    double *u = work, *p = work + n;
    for (count k = 0; k + 2 < n; k++) {
        count m = n - k - 1;
        double *row = a + k * n + k + 1, *rest = row + n, norm = copysign(sqrt(dot(row, row, m)), row[0]);
        if (fabs(norm) < 1e-150) continue;
        memcpy(u, row, m * sizeof(double));
        u[0] += norm;
        double beta = 1 / (norm * u[0]);
        for (count i = 0; i < m; i++) p[i] = beta * dot(rest + i * n, u, m);
        add_times(p, -beta / 2 * dot(p, u, m), u, m);
        for (count i = 0; i < m; i++) {
            add_times(rest + i * n, -u[i], p, m);
            add_times(rest + i * n, -p[i], u, m);
        }
        add_times(z + k + 1, -beta * dot(u, z + k + 1, m), u, m);
        row[0] = -norm;
    }
}

/* (level z' (I + level A)^-1 z - log det (I + level A)) / 2 at each level, for a tridiagonal A. */
INLINE void tridiagonal_likelihood(const double *a, count n, const double *z, const double *levels, count tried,
                                   double *out)
{
    double pivot[MOST_LEVELS], solved[MOST_LEVELS], product[MOST_LEVELS], sum[MOST_LEVELS];
    for (count l = 0; l < tried; l++) pivot[l] = product[l] = 1, solved[l] = sum[l] = 0;
    for (count k = 0; k < n; k++) {
        double beside = k ? a[(k - 1) * n + k] : 0;
        for (count l = 0; l < tried; l++) {
            double ratio = levels[l] * beside / pivot[l], excess = levels[l] * (a[k * n + k] - ratio * beside);
            solved[l] = z[k] - ratio * solved[l];
            pivot[l] = 1 + (excess + fabs(excess)) / 2;
            sum[l] += levels[l] * solved[l] * solved[l] / pivot[l];
            product[l] *= pivot[l];
        }
        if (k % 10 == 9 || k == n - 1) /* before the product can overflow */
            for (count l = 0; l < tried; l++) sum[l] -= log(product[l]), product[l] = 1;
    }
    for (count l = 0; l < tried; l++) out[l] = sum[l] / 2;
}

typedef struct {
    const double *root; /* row k holds column k of the lower triangular root of (B'WB + penalty)^-1 */
    const double *coefs, *penalty, *roughness, *levels;
    count size, tried;
    double least_information;
} Posterior;

/* For the group of n columns from `start`: each column's information, its share of the likelihood's curvature
 * (0 for an unpenalised first column), the score of that first column, and the likelihood at each level. */
INLINE int group_likelihood(const Posterior *p, count start, count n, double *work, double *own, double *strength,
                            double *first_score, double *likelihood)
{
    double *information = work, *scaled = work + n * n, *score = scaled + n * n, *prior = score + n, *z = prior + n;
    const double *root = p->root + start * p->size, *roughness = p->roughness + start;
    for (count i = 0; i < n; i++)
        for (count j = 0; j <= i; j++)
            information[i * n + j] = information[j * n + i] =
                dot(root + i * p->size + start + i, root + j * p->size + start + i, p->size - start - i);
    if (invert(information, n)) return 1;
    for (count i = 0; i < n; i++) {
        score[i] = dot(information + i * n, p->coefs + start, n);
        own[i] = fmax(information[i * n + i] - p->penalty[start + i], p->least_information);
        information[i * n + i] = own[i] * (1 + 1e-8);
    }
    count line = roughness[0] == 0, m = n - line;
    double largest = 0;
    *first_score = score[0], strength[0] = 0;
    for (count i = line; i < n; i++) largest = fmax(largest, own[i] / roughness[i]);
    for (count i = line; i < n; i++) {
        prior[i] = 1 / sqrt(roughness[i] * largest);
        strength[i] = own[i] * prior[i] * prior[i];
    }
    for (count i = line; i < n; i++) {
        double overlap = line ? information[i] / information[0] : 0;
        z[i - line] = prior[i] * (score[i] - overlap * score[0]);
        for (count j = line; j < n; j++)
            scaled[(i - line) * m + j - line] = prior[i] * prior[j] * (information[i * n + j] - overlap * information[j]);
    }
    tridiagonalise(scaled, m, z, z + n);
    tridiagonal_likelihood(scaled, m, z, p->levels, p->tried, likelihood);
    return 0;
}

/* `spans` holds each group's first column and the one after its last. Returns 1 if a group is too near singular. */
INLINE int level_likelihoods(const Posterior *p, const int32_t *spans, count groups, double *own, double *strength,
                             double *first_scores, double *likelihoods)
{
    int status = 0;
    for (count g = 0; g < groups && !status; g++) {
        count start = spans[2 * g], n = spans[2 * g + 1] - start;
        double *work = malloc((2 * n + 5) * n * sizeof(double));
        status = work ? group_likelihood(p, start, n, work, own + start, strength + start, first_scores + g,
                                         likelihoods + g * p->tried)
                      : -1;
        free(work);
    }
    return status;
}

/* With each group's levels weighted by their likelihoods: the share that each of its columns keeps, and the logarithm
 * of the likelihoods' sum. */
INLINE int average_levels(const double *likelihoods, const double *levels, count tried, const double *strength,
                          const int32_t *spans, count groups, double *kept, double *evidence)
{
    for (count g = 0; g < groups; g++, likelihoods += tried) {
        double weights[MOST_LEVELS], top = -INFINITY, total = 0;
        for (count l = 0; l < tried; l++) top = fmax(top, likelihoods[l]);
        for (count l = 0; l < tried; l++) total += weights[l] = exp(likelihoods[l] - top);
        evidence[g] = top + log(total);
        for (count k = spans[2 * g]; k < spans[2 * g + 1]; k++) {
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (count l = 0; l < tried; l++) sum += weights[l] * strength[k] * levels[l] / (1 + strength[k] * levels[l]);
            kept[k] = sum / total;
        }
    }
    return 0;
}

/* The penalty that leaves so many degrees of freedom to n orthonormal functions, from among so many log levels. */
INLINE int penalty_for(const double *roughness, count n, double edf, count tried, double *penalty)
{
    double logs[MOST_LEVELS], lacking[MOST_LEVELS], span = log(roughness[n - 1]) + 8;
    for (count l = 0; l < tried; l++) {
        double level = exp(logs[l] = 4 - span * (1 - (double)l / (tried - 1))), sum = 0;
#pragma omp simd reduction(+ : sum)
        for (count k = 0; k < n; k++) sum += 1 / (1 + level * roughness[k]);
        lacking[l] = -sum;
    }
    double level = exp(along(lacking, logs, tried, -edf));
    for (count k = 0; k < n; k++) penalty[k] = level * roughness[k];
    return 0;
}
