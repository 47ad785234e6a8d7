/* The kernels as a Python module. Types, sizes and indices are checked here, before a kernel runs without the GIL.
 * twin.py has the same functions in NumPy, and says what they take and give.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "common.h"
#include "arma.h"
#include "breaks.h"
#include "bsplines.h"
#include "grids.h"
#include "levels.h"
#include "local.h"
#include "bandwidths.h"
#include "matrices.h"
#include "paths.h"
#include "rows.h"
#include "dense_rows.h"

#include "arguments.h"

/* Each kernel is compiled twice, and the processor decides at run time which of the two is called. */
#if defined(__GNUC__) && defined(__x86_64__) && !defined(SPBK_PLAIN_C)
#define WIDE __attribute__((target("avx2,fma")))
#define HAS_WIDE (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define WIDE
#define HAS_WIDE 0
#endif
#define BOTH(name, parameters, arguments)                             \
    WIDE static int name##_wide parameters { return name arguments; } \
    static int name##_plain parameters { return name arguments; }
#define RUN(name, ...)                                                           \
    if (!PyErr_Occurred()) {                                                     \
        Py_BEGIN_ALLOW_THREADS                                                   \
        status = wide ? name##_wide(__VA_ARGS__) : name##_plain(__VA_ARGS__);    \
        Py_END_ALLOW_THREADS                                                     \
    }

static int wide;

#define OVER_ROWS(name) \
    BOTH(name, (const Strips *m, count start, count stop, const double *in, double *out), (m, start, stop, in, out))
OVER_ROWS(score)
OVER_ROWS(predict)
OVER_ROWS(products)
OVER_ROWS(forms)
OVER_ROWS(write_out)
#define WITH_NUMBER(name)                                                                             \
    BOTH(name, (const Strips *m, count start, count stop, const double *in, count n, double *out),    \
         (m, start, stop, in, n, out))
WITH_NUMBER(long_run_products)
WITH_NUMBER(lagged_products)
WITH_NUMBER(lagged_forms)
WITH_NUMBER(cross)
WITH_NUMBER(multiply)
#define OVER_GROUPS(name)                                                                                        \
    BOTH(name, (const Strips *m, count start, count stop, const int32_t *groups, const double *in, double *out), \
         (m, start, stop, groups, in, out))
OVER_GROUPS(group_sums)
OVER_GROUPS(group_predict)
BOTH(arma_gains, (const Filter *f), (f))
BOTH(whiten, (const Filter *f, count width, double *state, double *values), (f, width, state, values))
BOTH(whiten_transposed, (const Filter *f, double *values), (f, values))
BOTH(place, (const double *nodes, count size, const double *x, count rows, int32_t *index, double *fraction),
     (nodes, size, x, rows, index, fraction))
BOTH(add_curve, (const double *nodes, const double *y, count size, double slope, const double *x, count n, double *out),
     (nodes, y, size, slope, x, n, out))
BOTH(spread, (const int32_t *index, const double *fraction, const double *w, count rows, count size, double *sums),
     (index, fraction, w, rows, size, sums))
BOTH(interpolate, (const int32_t *index, const double *fraction, count rows, const double *y, count size, double *out),
     (index, fraction, rows, y, size, out))
BOTH(bsplines, (const double *knots, count size, const double *x, count rows, double *values, double *slopes),
     (knots, size, x, rows, values, slopes))
BOTH(local_fit, (const Smoother *s, const double *at, const double *reach, count rows, double *out),
     (s, at, reach, rows, out))
BOTH(level_likelihoods, (const Posterior *p, const int32_t *spans, count groups, double *a, double *b, double *c, double *d),
     (p, spans, groups, a, b, c, d))
BOTH(natural_splines, (const double *t, count n, double *coefs), (t, n, coefs))
BOTH(narrowest_window,
     (const double *points, const double *counts, count size, double wanted, count distinct, const double *at, count n, double *out),
     (points, counts, size, wanted, distinct, at, n, out))
BOTH(best_bandwidths,
     (const Smoother *s, const double *counts, const double *pilot, const double *narrowest, const Candidates *c, double *out),
     (s, counts, pilot, narrowest, c, out))
BOTH(average_levels,
     (const double *a, const double *levels, count tried, const double *b, const int32_t *spans, count n, double *c, double *d),
     (a, levels, tried, b, spans, n, c, d))
BOTH(penalty_for, (const double *roughness, count n, double edf, count tried, double *out), (roughness, n, edf, tried, out))
BOTH(window_squares,
     (const double *sums, const double *noise, count n, const int32_t *widths, count tried, double *a, double *b, double *c),
     (sums, noise, n, widths, tried, a, b, c))
BOTH(add_drawn_curves,
     (const double *nodes, count size, const double *y, const double *slopes, const double *x, const int32_t *which, count n, double *out),
     (nodes, size, y, slopes, x, which, n, out))
BOTH(volatility_factors,
     (const double *sizes, const int32_t *ages, count n, const double *a, const double *b, count settings, double *out),
     (sizes, ages, n, a, b, settings, out))
BOTH(inverse_root, (const double *a, const double *added, count n, double *root, double *diagonal),
     (a, added, n, root, diagonal))
BOTH(transform, (const Diagonal *T, const double *v, double *out), (T, v, out))
BOTH(transform_symmetric, (const Diagonal *T, count largest, const double *s, count n, double *out, count size),
     (T, largest, s, n, out, size))
BOTH(scan_breaks, (const Profile *p, double *evidence, double *sizes), (p, evidence, sizes))

/* The functions. */

static PyObject *py_strips(PyObject *self, PyObject *args)
{
    PyObject *list;
    count rows, width;
    if (!PyArg_ParseTuple(args, "O!nn", &PyList_Type, &list, &rows, &width)) return NULL;
    Checked *checked = PyMem_Calloc(1, sizeof(Checked));
    if (!checked) return PyErr_NoMemory();
    count size = PyList_Size(list);
    checked->matrix = (Strips){PyMem_Calloc(size + 1, sizeof(Strip)), size, rows, width};
    if (!checked->matrix.strips) PyErr_NoMemory();
    require(rows >= 0 && width >= 0 && width % 4 == 0 && width < 1 << 15, "the width must be a small multiple of 4");
    for (count i = 0; i < size && !PyErr_Occurred(); i++)
        read_strip(checked, PyList_GetItem(list, i), checked->matrix.strips + i);
    PyObject *capsule = PyErr_Occurred() ? NULL : PyCapsule_New(checked, "strips", release_capsule);
    if (!capsule) release(checked);
    return capsule;
}

/* The last argument is a `number` of lags or of columns, which must be `allowed`. */
#define ROW_FUNCTION(name, allowed, in_flags, in_size, out_size, ...)                                \
    static PyObject *py_##name(PyObject *self, PyObject *args)                                       \
    {                                                                                                \
        PyObject *capsule, *given, *result;                                                          \
        count start, stop, number = 0;                                                               \
        Held *held = NULL;                                                                           \
        int status = 0;                                                                              \
        if (!PyArg_ParseTuple(args, "OnnOO|n", &capsule, &start, &stop, &given, &result, &number))   \
            return NULL;                                                                             \
        const Strips *m = PyCapsule_GetPointer(capsule, "strips");                                   \
        if (!m) return NULL;                                                                         \
        require(0 <= start && start <= stop && stop <= m->rows, "the rows are out of range");        \
        require(0 <= number && (allowed), "the lags or the width are out of range");                 \
        const double *in = take_sized(&held, given, in_flags, in_size);                              \
        double *out = take_sized(&held, result, WRITTEN, out_size);                                  \
        RUN(name, m, start, stop, __VA_ARGS__)                                                       \
        return finish(held, status);                                                                 \
    }
#define LAGS (number <= m->rows)
#define QUADS (number % 4 == 0 && number < 1 << 20)
ROW_FUNCTION(score, !number, DOUBLES, m->rows, m->width, in, out)
ROW_FUNCTION(predict, !number, DOUBLES, m->width, m->rows, in, out)
ROW_FUNCTION(products, !number, OR_NONE, m->rows, m->width * m->width, in, out)
ROW_FUNCTION(forms, !number, DOUBLES, m->width * m->width, m->rows, in, out)
ROW_FUNCTION(write_out, !number, OR_NONE, m->rows, (stop - start) * m->width, in, out)
ROW_FUNCTION(long_run_products, LAGS, DOUBLES, m->rows, m->width * m->width, in, number, out)
ROW_FUNCTION(lagged_products, LAGS, OR_NONE, m->rows, m->width * m->width, in, number, out)
ROW_FUNCTION(lagged_forms, LAGS, DOUBLES, m->width * m->width, m->rows, in, number, out)
ROW_FUNCTION(cross, QUADS, DOUBLES, m->rows * number, m->width * number, in, number, out)
ROW_FUNCTION(multiply, QUADS, DOUBLES, m->width * number, m->rows * number, in, number, out)

/* One of the two arrays has a row for each of `size` groups. */
#define GROUP_FUNCTION(name, in_flags, in_size, out_size)                                            \
    static PyObject *py_##name(PyObject *self, PyObject *args)                                       \
    {                                                                                                \
        PyObject *capsule, *codes, *given, *result;                                                  \
        count start, stop, size;                                                                     \
        Held *held = NULL;                                                                           \
        int status = 0;                                                                              \
        if (!PyArg_ParseTuple(args, "OnnOOOn", &capsule, &start, &stop, &given, &result, &codes, &size)) \
            return NULL;                                                                             \
        const Strips *m = PyCapsule_GetPointer(capsule, "strips");                                   \
        if (!m) return NULL;                                                                         \
        require(0 <= start && start <= stop && stop <= m->rows, "the rows are out of range");        \
        require(0 <= size && size <= INT32_MAX, "the number of groups is out of range");             \
        const int32_t *groups = take_sized(&held, codes, INTEGERS, m->rows);                         \
        const double *in = take_sized(&held, given, in_flags, in_size);                              \
        double *out = take_sized(&held, result, WRITTEN, out_size);                                  \
        if (!PyErr_Occurred()) require_below(groups + start, stop - start, size);                    \
        RUN(name, m, start, stop, groups, in, out)                                                   \
        return finish(held, status);                                                                 \
    }
GROUP_FUNCTION(group_sums, OR_NONE, m->rows, size * m->width)
GROUP_FUNCTION(group_predict, DOUBLES, size * m->width, m->rows)

#define BEGIN(format, ...)  \
    PyObject *o[11];        \
    Held *held = NULL;      \
    int status = 0;         \
    count size = ANY, rows = ANY; \
    (void)size, (void)rows; \
    if (!PyArg_ParseTuple(args, format, __VA_ARGS__)) return NULL

static PyObject *py_place(PyObject *self, PyObject *args)
{
    BEGIN("OOOO", o, o + 1, o + 2, o + 3);
    const double *nodes = take(&held, o[0], DOUBLES, &size), *x = take(&held, o[1], DOUBLES, &rows);
    int32_t *index = take(&held, o[2], INTEGERS | WRITTEN, &rows);
    double *fraction = take(&held, o[3], WRITTEN, &rows);
    require_nodes(nodes, size);
    RUN(place, nodes, size, x, rows, index, fraction)
    return finish(held, status);
}

static PyObject *py_add_curve(PyObject *self, PyObject *args)
{
    double slope;
    BEGIN("OOdOO", o, o + 1, &slope, o + 2, o + 3);
    const double *nodes = take(&held, o[0], DOUBLES, &size), *values = take(&held, o[1], DOUBLES, &size);
    const double *x = take(&held, o[2], DOUBLES, &rows);
    double *total = take(&held, o[3], WRITTEN, &rows);
    require_nodes(nodes, size);
    RUN(add_curve, nodes, values, size, slope, x, rows, total)
    return finish(held, status);
}

static PyObject *py_spread(PyObject *self, PyObject *args)
{
    BEGIN("OOOO", o, o + 1, o + 2, o + 3);
    const int32_t *index = take(&held, o[0], INTEGERS, &rows);
    const double *fraction = take(&held, o[1], DOUBLES, &rows), *weights = take(&held, o[2], OR_NONE, &rows);
    double *sums = take(&held, o[3], WRITTEN, &size);
    require(size > 0, "there must be a node");
    require_below(index, rows, size);
    RUN(spread, index, fraction, weights, rows, size, sums)
    return finish(held, status);
}

static PyObject *py_interpolate(PyObject *self, PyObject *args)
{
    BEGIN("OOOO", o, o + 1, o + 2, o + 3);
    const int32_t *index = take(&held, o[0], INTEGERS, &rows);
    const double *fraction = take(&held, o[1], DOUBLES, &rows), *values = take(&held, o[2], DOUBLES, &size);
    double *out = take(&held, o[3], WRITTEN, &rows);
    require_below(index, rows, size);
    RUN(interpolate, index, fraction, rows, values, size, out)
    return finish(held, status);
}

static PyObject *py_bsplines(PyObject *self, PyObject *args)
{
    BEGIN("OOOO", o, o + 1, o + 2, o + 3);
    const double *knots = take(&held, o[0], DOUBLES, &size), *x = take(&held, o[1], DOUBLES, &rows);
    require(size >= 8, "there are too few knots");
    double *values = take_sized(&held, o[2], WRITTEN, rows * (size - 4));
    double *slopes = take_sized(&held, o[3], WRITTEN | OR_NONE, rows * (size - 4));
    RUN(bsplines, knots, size - 4, x, rows, values, slopes)
    return finish(held, status);
}

static PyObject *py_local_fit(PyObject *self, PyObject *args)
{
    Smoother s;
    count entries = ANY;
    BEGIN("OOOO(iii)OOO", o, o + 1, o + 2, o + 3, &s.inner, &s.outer, &s.degree, o + 4, o + 5, o + 6);
    s.points = take(&held, o[0], DOUBLES, &size), s.counts = take(&held, o[1], DOUBLES, &size);
    s.sums = take(&held, o[2], DOUBLES, &entries), s.noise = take(&held, o[3], OR_NONE, &size);
    require_nodes(s.points, size);
    s.size = size, s.series = size > 0 ? entries / size : 0;
    require(entries == s.series * size, "the sums have the wrong size");
    const double *at = take(&held, o[4], DOUBLES, &rows), *reach = take(&held, o[5], DOUBLES, &rows);
    double *out = take_sized(&held, o[6], WRITTEN, rows * (s.series + 2));
    RUN(local_fit, &s, at, reach, rows, out)
    return finish(held, status);
}

static PyObject *py_level_likelihoods(PyObject *self, PyObject *args)
{
    Posterior p = {.tried = ANY};
    BEGIN("OOOOOOd(OOOO)", o, o + 1, o + 2, o + 3, o + 4, o + 5, &p.least_information, o + 6, o + 7, o + 8, o + 9);
    p.coefs = take(&held, o[1], DOUBLES, &size), p.penalty = take(&held, o[2], DOUBLES, &size);
    p.roughness = take(&held, o[3], DOUBLES, &size), p.levels = take(&held, o[5], DOUBLES, &p.tried);
    p.root = take_sized(&held, o[0], DOUBLES, size * size), p.size = size;
    double *own = take(&held, o[6], WRITTEN, &size), *strength = take(&held, o[7], WRITTEN, &size);
    double *first_scores = take(&held, o[8], WRITTEN, &rows);
    double *likelihoods = take_sized(&held, o[9], WRITTEN, rows * p.tried);
    const int32_t *spans = take_sized(&held, o[4], INTEGERS, 2 * rows);
    require(p.tried <= MOST_LEVELS, "there are too many levels");
    require_below(spans, 2 * rows, size + 1);
    for (count g = 0; g < rows && !PyErr_Occurred(); g++) require(spans[2 * g] < spans[2 * g + 1], "a group is empty");
    RUN(level_likelihoods, &p, spans, rows, own, strength, first_scores, likelihoods)
    return finish(held, status);
}

static PyObject *py_scan_breaks(PyObject *self, PyObject *args)
{
    Profile p = {.functions = ANY};
    BEGIN("OOOOOO(dd)OO", o, o + 1, o + 2, o + 3, o + 4, o + 5, p.least_sizes, p.least_sizes + 1, o + 6, o + 7);
    p.gaps = take(&held, o[0], DOUBLES, &rows), p.log_chances = take(&held, o[1], DOUBLES, &rows);
    p.scores = take(&held, o[3], DOUBLES, &p.functions), p.likelihoods = take(&held, o[5], DOUBLES, &size);
    p.points = rows + 1, p.levels = size;
    p.columns = take_sized(&held, o[2], DOUBLES, p.points * (p.functions + 2));
    p.dropped = take_sized(&held, o[4], DOUBLES, size * p.functions);
    double *evidence = take_sized(&held, o[6], WRITTEN, 2 * rows * size);
    double *sizes = take_sized(&held, o[7], WRITTEN, 2 * rows * size);
    RUN(scan_breaks, &p, evidence, sizes)
    return finish(held, status);
}

static PyObject *py_natural_splines(PyObject *self, PyObject *args)
{
    BEGIN("OO", o, o + 1);
    const double *knots = take(&held, o[0], DOUBLES, &size);
    require(size >= 8 && size < 1 << 15, "the number of knots is out of range");
    double *coefs = take_sized(&held, o[1], WRITTEN, (size - 4) * (size - 8));
    RUN(natural_splines, knots, size - 8, coefs)
    return finish(held, status);
}

static PyObject *py_narrowest_window(PyObject *self, PyObject *args)
{
    double wanted;
    count distinct;
    BEGIN("OOdnOO", o, o + 1, &wanted, &distinct, o + 2, o + 3);
    const double *points = take(&held, o[0], DOUBLES, &size), *counts = take(&held, o[1], DOUBLES, &size);
    const double *at = take(&held, o[2], DOUBLES, &rows);
    double *out = take(&held, o[3], WRITTEN, &rows);
    require(size > 0 && distinct > 0, "a window must hold a point");
    RUN(narrowest_window, points, counts, size, wanted, distinct, at, rows, out)
    require(status <= 0, "no point is occupied");
    return finish(held, status);
}

static PyObject *py_best_bandwidths(PyObject *self, PyObject *args)
{
    Smoother s = {.series = 1};
    Candidates c = {.tried = ANY, .places = ANY};
    BEGIN("OOOO(iii)OOO(OOOdd)O", o, o + 1, o + 2, o + 3, &s.inner, &s.outer, &s.degree, o + 4, o + 5, o + 6, o + 7, o + 8,
          o + 9, &c.power, &c.tail, o + 10);
    s.points = take(&held, o[0], DOUBLES, &size), s.counts = take(&held, o[1], DOUBLES, &size);
    s.sums = take(&held, o[2], DOUBLES, &size), s.noise = take(&held, o[3], DOUBLES, &size), s.size = size;
    const double *counts = take(&held, o[4], DOUBLES, &size), *pilot = take(&held, o[5], DOUBLES, &size);
    const double *narrowest = take(&held, o[6], DOUBLES, &size);
    c.shares = take(&held, o[7], DOUBLES, &c.tried), c.points = take(&held, o[8], DOUBLES, &c.places);
    c.neighbours = take_sized(&held, o[9], DOUBLES, c.places * c.places);
    double *out = take(&held, o[10], WRITTEN, &size);
    require_nodes(s.points, size);
    require(c.tried > 0 && c.places > 1, "there are too few candidates");
    RUN(best_bandwidths, &s, counts, pilot, narrowest, &c, out)
    return finish(held, status);
}

static PyObject *py_average_levels(PyObject *self, PyObject *args)
{
    count tried = ANY;
    BEGIN("OOOOOO", o, o + 1, o + 2, o + 3, o + 4, o + 5);
    const double *levels = take(&held, o[1], DOUBLES, &tried), *strength = take(&held, o[2], DOUBLES, &size);
    double *kept = take(&held, o[4], WRITTEN, &size), *evidence = take(&held, o[5], WRITTEN, &rows);
    const double *likelihoods = take_sized(&held, o[0], DOUBLES, rows * tried);
    const int32_t *spans = take_sized(&held, o[3], INTEGERS, 2 * rows);
    require(tried <= MOST_LEVELS, "there are too many levels");
    require_below(spans, 2 * rows, size + 1);
    RUN(average_levels, likelihoods, levels, tried, strength, spans, rows, kept, evidence)
    return finish(held, status);
}

static PyObject *py_penalty_for(PyObject *self, PyObject *args)
{
    double edf;
    count tried;
    BEGIN("OdnO", o, &edf, &tried, o + 1);
    const double *roughness = take(&held, o[0], DOUBLES, &size);
    double *penalty = take(&held, o[1], WRITTEN, &size);
    require(size > 0 && 1 < tried && tried <= MOST_LEVELS, "the number of functions or levels is out of range");
    RUN(penalty_for, roughness, size, edf, tried, penalty)
    return finish(held, status);
}

static PyObject *py_window_squares(PyObject *self, PyObject *args)
{
    BEGIN("OOOOOO", o, o + 1, o + 2, o + 3, o + 4, o + 5);
    const double *sums = take(&held, o[0], DOUBLES, &rows), *variances = take(&held, o[1], DOUBLES, &rows);
    const int32_t *widths = take(&held, o[2], INTEGERS, &size);
    double *first = take(&held, o[3], WRITTEN, &rows), *means = take(&held, o[4], WRITTEN, &size);
    double *largest = take(&held, o[5], WRITTEN, &size);
    require_below(widths, size, INT32_MAX);
    RUN(window_squares, sums, variances, rows, widths, size, first, means, largest)
    return finish(held, status);
}

static PyObject *py_add_drawn_curves(PyObject *self, PyObject *args)
{
    count draws = ANY;
    BEGIN("OOOOOO", o, o + 1, o + 2, o + 3, o + 4, o + 5);
    const double *nodes = take(&held, o[0], DOUBLES, &size), *slopes = take(&held, o[2], DOUBLES, &draws);
    const double *values = take_sized(&held, o[1], DOUBLES, draws * size), *x = take(&held, o[3], DOUBLES, &rows);
    const int32_t *which = take(&held, o[4], INTEGERS, &rows);
    double *total = take(&held, o[5], WRITTEN, &rows);
    require_nodes(nodes, size);
    require_below(which, rows, draws);
    RUN(add_drawn_curves, nodes, size, values, slopes, x, which, rows, total)
    return finish(held, status);
}

static PyObject *py_volatility_factors(PyObject *self, PyObject *args)
{
    BEGIN("OOOOO", o, o + 1, o + 2, o + 3, o + 4);
    const double *sizes = take(&held, o[0], DOUBLES, &rows);
    const int32_t *ages = take(&held, o[1], INTEGERS | OR_NONE, &rows);
    const double *reactions = take(&held, o[2], DOUBLES, &size), *persistences = take(&held, o[3], DOUBLES, &size);
    double *factors = take_sized(&held, o[4], WRITTEN, (rows + 1) * size);
    RUN(volatility_factors, sizes, ages, rows, reactions, persistences, size, factors)
    return finish(held, status);
}

static PyObject *py_inverse_root(PyObject *self, PyObject *args)
{
    BEGIN("OOOO", o, o + 1, o + 2, o + 3);
    double *diagonal = take(&held, o[3], WRITTEN, &size), *root = take_sized(&held, o[2], WRITTEN, size * size);
    const double *matrix = take_sized(&held, o[0], DOUBLES, size * size), *added = take(&held, o[1], OR_NONE, &size);
    RUN(inverse_root, matrix, added, size, root, diagonal)
    return finish(held, status);
}

/* From the first two of some arrays. It must take at most `takes` places, and give at most `gives`. */
static Diagonal take_diagonal(Held **held, PyObject **o, int transposed, count takes, count gives, count *largest)
{
    count sizes = ANY, entries = 0, sums[2] = {0, 0};
    Diagonal T = {.shapes = take(held, o[1], INTEGERS, &sizes), .transposed = transposed};
    require_below(T.shapes, sizes, 1 << 15);
    T.blocks = PyErr_Occurred() ? 0 : sizes / 2, *largest = 0;
    for (count k = 0; k < 2 * T.blocks; k++) {
        sums[k % 2] += T.shapes[k], entries += k % 2 ? (count)T.shapes[k - 1] * T.shapes[k] : 0;
        *largest = T.shapes[k] > *largest ? T.shapes[k] : *largest;
    }
    T.entries = take_sized(held, o[0], DOUBLES, entries);
    require(sums[!transposed] <= takes && sums[transposed] <= gives, "the blocks do not fit");
    return T;
}

static PyObject *py_transform(PyObject *self, PyObject *args)
{
    int transposed;
    count largest;
    BEGIN("OOpOO", o, o + 1, &transposed, o + 2, o + 3);
    const double *values = take(&held, o[2], DOUBLES, &rows);
    double *out = take(&held, o[3], WRITTEN, &size);
    Diagonal T = take_diagonal(&held, o, transposed, rows, size, &largest);
    RUN(transform, &T, values, out)
    return finish(held, status);
}

static PyObject *py_transform_symmetric(PyObject *self, PyObject *args)
{
    int transposed;
    count largest;
    BEGIN("OOpOO", o, o + 1, &transposed, o + 2, o + 3);
    const double *upper = take_square(&held, o[2], DOUBLES, &rows);
    double *out = take_square(&held, o[3], WRITTEN, &size);
    Diagonal T = take_diagonal(&held, o, transposed, rows, size, &largest);
    RUN(transform_symmetric, &T, largest, upper, rows, out, size)
    return finish(held, status);
}

/* From the first six of some arrays. Rows that are listed out of order are never reached, and do no harm. */
static Filter take_filter(Held **held, PyObject **o, int flags)
{
    Filter f = {.order = ANY, .rows = ANY, .capacity = ANY};
    f.ar = take(held, o[0], DOUBLES, &f.order), f.ma = take(held, o[1], DOUBLES, &f.order);
    f.skips = take(held, o[2], INTEGERS, &f.rows), f.unsettled = take(held, o[3], INTEGERS | flags, &f.capacity);
    f.variances = take(held, o[4], flags, &f.capacity), f.gains = take_sized(held, o[5], flags, f.capacity * f.order);
    require(f.order > 0 && f.order < 1 << 15, "the order is out of range");
    require_below(f.skips, f.rows, INT32_MAX);
    return f;
}

static PyObject *py_arma_gains(PyObject *self, PyObject *args)
{
    BEGIN("(OOOOOO)", o, o + 1, o + 2, o + 3, o + 4, o + 5);
    Filter f = take_filter(&held, o, WRITTEN);
    RUN(arma_gains, &f)
    return finish(held, status);
}

static PyObject *py_whiten(PyObject *self, PyObject *args)
{
    BEGIN("(OOOOOO)OO", o, o + 1, o + 2, o + 3, o + 4, o + 5, o + 6, o + 7);
    Filter f = take_filter(&held, o, DOUBLES);
    double *state = take(&held, o[6], WRITTEN, &size);
    count width = PyErr_Occurred() ? 0 : size / f.order;
    require(width > 0 && size == width * f.order, "the state has the wrong size");
    double *values = take_sized(&held, o[7], WRITTEN, f.rows * width);
    RUN(whiten, &f, width, state, values)
    return finish(held, status);
}

static PyObject *py_whiten_transposed(PyObject *self, PyObject *args)
{
    BEGIN("(OOOOOO)O", o, o + 1, o + 2, o + 3, o + 4, o + 5, o + 6);
    Filter f = take_filter(&held, o, DOUBLES);
    double *values = take_sized(&held, o[6], WRITTEN, f.rows);
    RUN(whiten_transposed, &f, values)
    return finish(held, status);
}

static PyObject *py_use_avx2(PyObject *self, PyObject *wanted)
{
    return PyBool_FromLong(wide = wanted == Py_True && HAS_WIDE);
}

#define METHOD(name) {#name, py_##name, METH_VARARGS, NULL}
static PyMethodDef methods[] = {
    METHOD(strips), METHOD(score), METHOD(predict), METHOD(products), METHOD(forms), METHOD(long_run_products),
    METHOD(place), METHOD(add_curve), METHOD(spread), METHOD(interpolate), METHOD(local_fit), METHOD(level_likelihoods),
    METHOD(scan_breaks), METHOD(lagged_products), METHOD(lagged_forms), METHOD(write_out), METHOD(arma_gains),
    METHOD(whiten), METHOD(whiten_transposed), METHOD(group_sums), METHOD(group_predict), METHOD(cross),
    METHOD(multiply), METHOD(bsplines), METHOD(natural_splines), METHOD(narrowest_window), METHOD(best_bandwidths),
    METHOD(average_levels), METHOD(penalty_for), METHOD(window_squares), METHOD(add_drawn_curves),
    METHOD(volatility_factors), METHOD(inverse_root), METHOD(transform), METHOD(transform_symmetric),
    {"use_avx2", py_use_avx2, METH_O, "Use AVX2 if that is wanted and the processor has it. Returns whether it is used."},
    {NULL},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, methods};

#ifndef SOURCES_CHECKSUM /* setup.py defines it */
#define SOURCES_CHECKSUM 0UL
#endif

PyMODINIT_FUNC PyInit__compiled(void)
{
    PyObject *made = PyModule_Create(&module), *checksum = PyLong_FromUnsignedLong(SOURCES_CHECKSUM);
    if (made && (!checksum || PyModule_AddObjectRef(made, "sources_checksum", checksum) < 0)) Py_CLEAR(made);
    Py_XDECREF(checksum);
    return made;
}
