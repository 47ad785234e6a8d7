/* Sums over the rows b of a matrix that is made of strips: in each strip, a row has four neighbouring entries.
 *
 * So a row costs the same however many columns there are. Strips come in the order of their columns. Of a
 * symmetric matrix only the upper triangle is valid.
 */

typedef struct {
    count offset, nodes;
    int single; /* only the first of the four entries is ever used, as by dummies and a lone constant */
    /* On a grid: each row's node and fraction; each node's first column, its four values and their steps. */
    const int32_t *index, *first;
    const double *fraction, *table, *multiplier;
    /* Otherwise: `used` plain columns, each shifted and scaled. A null column is the constant. */
    count used;
    const double *columns[4];
    double shift[4], scale[4];
} Strip;

typedef struct {
    Strip *strips;
    count size, rows, width;
} Strips;

#define TILE 256

/* Up to TILE rows, written out: the strips of a row lie side by side. */
typedef struct {
    double *values;
    int32_t *columns;
} Tile;

INLINE int make_tile(Tile *tile, const Strips *matrix)
{
    tile->values = malloc(TILE * (matrix->size + 1) * (4 * sizeof(double) + sizeof(int32_t)));
    tile->columns = tile->values ? (int32_t *)(tile->values + 4 * TILE * matrix->size) : NULL;
    return tile->values ? 0 : -1;
}

INLINE void fill_tile(const Tile *tile, const Strips *matrix, count start, count rows)
{
    count size = matrix->size;
    for (count i = 0; i < size; i++) {
        const Strip strip = matrix->strips[i];
        double *values = tile->values + 4 * i;
        int32_t *columns = tile->columns + i;
        if (strip.index) {
            for (count r = 0; r < rows; r++) {
                count node = strip.index[start + r];
                quad row = AT(strip.table + 8 * node);
                if (strip.fraction) row = PLUS_TIMES(row, strip.fraction[start + r], AT(strip.table + 8 * node + 4));
                if (strip.multiplier) row = TIMES(strip.multiplier[start + r], row);
                AT(values + 4 * size * r) = row;
                columns[size * r] = (int32_t)strip.offset + strip.first[node];
            }
            continue;
        }
        for (count r = 0; r < rows; r++) {
            AT(values + 4 * size * r) = ZERO;
            columns[size * r] = (int32_t)strip.offset;
        }
        for (count k = 0; k < strip.used; k++)
            for (count r = 0; r < rows; r++)
                values[4 * size * r + k] =
                    (strip.columns[k] ? strip.columns[k][start + r] - strip.shift[k] : 1) * strip.scale[k];
    }
}

/* Runs its body for each tile of the rows from start to stop. It has `held` rows, of which the first is `from`. */
#define FOR_EACH_TILE(start, stop, ...)                                       \
    for (count from = (start); from < (stop); from += TILE) {                 \
        count held = least(TILE, (stop) - from);                              \
        fill_tile(&tile, matrix, from, held);                                 \
        __VA_ARGS__                                                           \
    }

/* Runs its body for each row t of the tile, whose strips have the values v and begin at the columns c. */
#define FOR_ITS_ROWS(...)                                                     \
    for (count t = from; t < from + held; t++) {                              \
        const double *v = tile.values + 4 * size * (t - from);                \
        const int32_t *c = tile.columns + size * (t - from);                  \
        __VA_ARGS__                                                           \
    }

#define FOR_EACH_ROW(start, stop, ...) FOR_EACH_TILE(start, stop, FOR_ITS_ROWS(__VA_ARGS__))

/* The same for each strip i in turn, so that its part of a square matrix stays in the cache for a whole tile. */
#define FOR_EACH_STRIP_AND_ROW(start, stop, ...) \
    FOR_EACH_TILE(start, stop, for (count i = 0; i < size; i++) FOR_ITS_ROWS(__VA_ARGS__))

/* out += s * b */
INLINE void add_row(double *out, double s, const double *v, const int32_t *c, count size)
{
    for (count i = 0; i < size; i++) AT(out + c[i]) = PLUS_TIMES(AT(out + c[i]), s, AT(v + 4 * i));
}

/* The four rows of a matrix from `top` += w a b', for one strip's values a and a row b. Or only a `single` row. */
INLINE void add_to_four_rows(double *top, count width, int single, double w, const double *a, const double *v,
                      const int32_t *c, count size)
{
    double a0 = w * a[0], a1 = w * a[1], a2 = w * a[2], a3 = w * a[3];
    if (single) add_row(top, a0, v, c, size);
    else for (count j = 0; j < size; j++) {
        double *cell = top + c[j];
        quad other = AT(v + 4 * j);
        AT(cell) = PLUS_TIMES(AT(cell), a0, other);
        AT(cell + width) = PLUS_TIMES(AT(cell + width), a1, other);
        AT(cell + 2 * width) = PLUS_TIMES(AT(cell + 2 * width), a2, other);
        AT(cell + 3 * width) = PLUS_TIMES(AT(cell + 3 * width), a3, other);
    }
}

/* a' M b for those rows of a matrix M. The first strip of b counts with a `share`. */
INLINE double bilinear(const double *top, count width, int single, const double *a, double share, const double *v,
                       const int32_t *c, count size)
{
    quad s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO, other = TIMES(share, AT(v));
    if (single) {
        s0 = PLUS_PRODUCT(s0, AT(top + c[0]), other);
        for (count j = 1; j < size; j++) s0 = PLUS_PRODUCT(s0, AT(top + c[j]), AT(v + 4 * j));
        return a[0] * TOTAL(s0);
    }
    for (count j = 0; j < size; j++) {
        const double *cell = top + c[j];
        if (j) other = AT(v + 4 * j);
        s0 = PLUS_PRODUCT(s0, AT(cell), other);
        s1 = PLUS_PRODUCT(s1, AT(cell + width), other);
        s2 = PLUS_PRODUCT(s2, AT(cell + 2 * width), other);
        s3 = PLUS_PRODUCT(s3, AT(cell + 3 * width), other);
    }
    s0 = PLUS_TIMES(PLUS_TIMES(TIMES(a[0], s0), a[1], s1), 1.0, PLUS_TIMES(TIMES(a[2], s2), a[3], s3));
    return TOTAL(s0);
}

/* out += sum of w b. On a grid, the rows are first summed at their nodes. */
INLINE int score(const Strips *matrix, count start, count stop, const double *weights, double *out)
{
    for (count i = 0; i < matrix->size; i++) {
        const Strip s = matrix->strips[i];
        for (count k = 0; k < s.used; k++) {
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (count t = start; t < stop; t++) sum += weights[t] * (s.columns[k] ? s.columns[k][t] - s.shift[k] : 1);
            out[s.offset + k] += sum * s.scale[k];
        }
        if (!s.index) continue;
        double *sums = calloc(2 * s.nodes + 1, sizeof(double));
        if (!sums) return -1;
        for (count t = start; t < stop; t++) {
            double w = s.multiplier ? weights[t] * s.multiplier[t] : weights[t], *pair = sums + 2 * s.index[t];
            double moment = s.fraction ? w * s.fraction[t] : 0;
            pair[0] += w, pair[1] += moment;
        }
        for (count node = 0; node < s.nodes; node++) {
            double *cell = out + s.offset + s.first[node];
            quad level = PLUS_TIMES(AT(cell), sums[2 * node], AT(s.table + 8 * node));
            AT(cell) = PLUS_TIMES(level, sums[2 * node + 1], AT(s.table + 8 * node + 4));
        }
        free(sums);
    }
    return 0;
}

/* out[t] = b' coefs. On a grid, the curve is first worked out at the nodes. */
INLINE int predict(const Strips *matrix, count start, count stop, const double *coefs, double *RESTRICT out)
{
    memset(out + start, 0, (stop - start) * sizeof(double));
    for (count i = 0; i < matrix->size; i++) {
        const Strip s = matrix->strips[i];
        for (count k = 0; k < s.used; k++) {
            double coef = coefs[s.offset + k] * s.scale[k];
            for (count t = start; t < stop; t++) out[t] += coef * (s.columns[k] ? s.columns[k][t] - s.shift[k] : 1);
        }
        if (!s.index) continue;
        double *curve = malloc((2 * s.nodes + 1) * sizeof(double));
        if (!curve) return -1;
        for (count k = 0; k < 2 * s.nodes; k++) curve[k] = dot(s.table + 4 * k, coefs + s.offset + s.first[k / 2], 4);
        for (count t = start; t < stop; t++) {
            const double *pair = curve + 2 * s.index[t];
            double value = s.fraction ? pair[0] + s.fraction[t] * pair[1] : pair[0];
            out[t] += s.multiplier ? value * s.multiplier[t] : value;
        }
        free(curve);
    }
    return 0;
}

/* out += sum of w b b'. Without weights, w is 1. */
INLINE int products(const Strips *matrix, count start, count stop, const double *weights, double *out)
{
    Tile tile;
    count size = matrix->size, width = matrix->width;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_STRIP_AND_ROW(start, stop, {
        add_to_four_rows(out + c[i] * width, width, matrix->strips[i].single, weights ? weights[t] : 1, v + 4 * i, v + 4 * i,
                  c + i, size - i);
    });
    free(tile.values);
    return 0;
}

/* out[t] = b' M b, for a symmetric M. */
INLINE int forms(const Strips *matrix, count start, count stop, const double *symmetric, double *out)
{
    Tile tile;
    count size = matrix->size, width = matrix->width;
    if (make_tile(&tile, matrix)) return -1;
    memset(out + start, 0, (stop - start) * sizeof(double));
    FOR_EACH_STRIP_AND_ROW(start, stop, {
        out[t] += 2 * bilinear(symmetric + c[i] * width, width, matrix->strips[i].single, v + 4 * i, 0.5, v + 4 * i,
                               c + i, size - i);
    });
    free(tile.values);
    return 0;
}

/* Runs its body for each strip i and each row t that has a row `lag` before it, with the values u and the columns d. */
#define FOR_EACH_PAIR(...)                                                    \
    Tile tile, behind;                                                        \
    count size = matrix->size, width = matrix->width;                         \
    int failed = make_tile(&tile, matrix) | make_tile(&behind, matrix);       \
    if (!failed) FOR_EACH_TILE(start < lag ? lag : start, stop, {             \
        fill_tile(&behind, matrix, from - lag, held);                         \
        for (count i = 0; i < size; i++) FOR_ITS_ROWS({                       \
            const double *u = behind.values + 4 * size * (t - from);          \
            const int32_t *d = behind.columns + size * (t - from);            \
            __VA_ARGS__                                                       \
        })                                                                    \
    });                                                                       \
    free(tile.values), free(behind.values);                                   \
    return failed

/* out += sum of w[t] b[t] b[t - lag]'. Without weights, w is 1. The whole matrix is valid. */
INLINE int lagged_products(const Strips *matrix, count start, count stop, const double *weights, count lag, double *out)
{
    FOR_EACH_PAIR({
        add_to_four_rows(out + c[i] * width, width, matrix->strips[i].single, weights ? weights[t] : 1, v + 4 * i, u, d, size);
    });
}

/* out[t] = b[t]' M b[t - lag], and 0 before row `lag`. */
INLINE int lagged_forms(const Strips *matrix, count start, count stop, const double *M, count lag, double *out)
{
    memset(out + start, 0, (stop - start) * sizeof(double));
    FOR_EACH_PAIR({ out[t] += bilinear(M + c[i] * width, width, matrix->strips[i].single, v + 4 * i, 1, u, d, size); });
}

/* Row groups[t] of out += w b. Without groups, each row has its own, and the first is that of `start`. */
INLINE int group_sums(const Strips *matrix, count start, count stop, const int32_t *groups, const double *weights,
                      double *out)
{
    Tile tile;
    count size = matrix->size;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_ROW(start, stop, {
        add_row(out + (groups ? groups[t] : t - start) * matrix->width, weights ? weights[t] : 1, v, c, size);
    });
    free(tile.values);
    return 0;
}

INLINE int write_out(const Strips *matrix, count start, count stop, const double *weights, double *out)
{
    return group_sums(matrix, start, stop, NULL, weights, out);
}

/* out[t] = b' (row groups[t] of coefs). */
INLINE int group_predict(const Strips *matrix, count start, count stop, const int32_t *groups, const double *coefs,
                         double *out)
{
    Tile tile;
    count size = matrix->size;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_ROW(start, stop, {
        const double *own = coefs + groups[t] * matrix->width;
        quad sum = ZERO;
        for (count i = 0; i < size; i++) sum = PLUS_PRODUCT(sum, AT(own + c[i]), AT(v + 4 * i));
        out[t] = TOTAL(sum);
    });
    free(tile.values);
    return 0;
}
