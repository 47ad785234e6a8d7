/* The kernels as a Python module. Types, sizes and indices are checked here, before a kernel runs without the GIL.
 * twin.py has the same functions in NumPy, and says what they take and give.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "common.h"
#include "arma.h"
#include "breaks.h"
#include "grids.h"
#include "levels.h"
#include "local.h"
#include "rows.h"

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
#define OVER_LAGS(name)                                                                               \
    BOTH(name, (const Strips *m, count start, count stop, const double *in, count lags, double *out), \
         (m, start, stop, in, lags, out))
OVER_LAGS(long_run_products)
OVER_LAGS(lagged_products)
OVER_LAGS(lagged_forms)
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
BOTH(local_fit, (const Smoother *s, const double *at, const double *reach, count rows, double *out),
     (s, at, reach, rows, out))
BOTH(level_likelihoods, (const Posterior *p, const int32_t *spans, count groups, double *a, double *b, double *c, double *d),
     (p, spans, groups, a, b, c, d))
BOTH(scan_breaks, (const Profile *p, double *evidence, double *sizes), (p, evidence, sizes))

/* Checking arguments. After the first failure these do nothing, so a function checks for an error only once. */

typedef struct Held {
    Py_buffer view;
    struct Held *next;
} Held;

enum { DOUBLES = 0, INTEGERS = 1, WRITTEN = 2, OR_NONE = 4 };
#define ANY (-1)

static void require(int condition, const char *message)
{
    if (!condition && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, message);
}

/* The data of a contiguous array. It must have *size entries; if that is ANY, it is set to their number. */
static void *take(Held **held, PyObject *array, int flags, count *size)
{
    if (PyErr_Occurred() || (array == Py_None && flags & OR_NONE)) return NULL;
    Held *new = PyMem_Malloc(sizeof(Held));
    if (!new) return PyErr_NoMemory();
    if (PyObject_GetBuffer(array, &new->view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (flags & WRITTEN ? PyBUF_WRITABLE : 0))) {
        PyMem_Free(new);
        return NULL;
    }
    new->next = *held, *held = new;
    const Py_buffer *view = &new->view;
    int integers = view->itemsize == 4 && (!strcmp(view->format, "i") || !strcmp(view->format, "l"));
    require(flags & INTEGERS ? integers : !strcmp(view->format, "d"), "an array has the wrong type");
    if (*size == ANY) *size = view->len / view->itemsize;
    require(view->len == *size * view->itemsize, "an array has the wrong size");
    return PyErr_Occurred() ? NULL : view->buf;
}

static void *take_sized(Held **held, PyObject *array, int flags, count size) { return take(held, array, flags, &size); }

static void require_below(const int32_t *indices, count n, count limit)
{
    uint32_t largest = 0;
    if (PyErr_Occurred() || !n) return;
    for (count i = 0; i < n; i++) largest = (uint32_t)indices[i] > largest ? (uint32_t)indices[i] : largest;
    require((count)largest < limit && largest <= INT32_MAX, "an index is out of range");
}

static void require_nodes(const double *nodes, count size)
{
    int sorted = !PyErr_Occurred() && size > 0 && size < INT32_MAX / CELLS_PER_NODE;
    for (count k = 1; k < size && sorted; k++) sorted = nodes[k - 1] <= nodes[k];
    require(sorted, "the nodes must be sorted, and at least one");
}

static PyObject *finish(Held *held, int status)
{
    for (Held *next; held; held = next) {
        next = held->next;
        PyBuffer_Release(&held->view);
        PyMem_Free(held);
    }
    return PyErr_Occurred() ? NULL : status < 0 ? PyErr_NoMemory() : PyBool_FromLong(!status);
}

/* A matrix of strips is checked once, and holds on to its arrays. */

typedef struct {
    Strips matrix;
    Held *held;
} Checked;

static void release(Checked *checked)
{
    Py_XDECREF(finish(checked->held, 0));
    PyMem_Free(checked->matrix.strips);
    PyMem_Free(checked);
}

static void release_capsule(PyObject *capsule) { release(PyCapsule_GetPointer(capsule, "strips")); }

static void read_strip(Checked *checked, PyObject *parts, Strip *strip)
{
    Held **held = &checked->held;
    PyObject *index, *fraction, *first, *table, *multiplier, *columns, *column;
    count rows = checked->matrix.rows, width = checked->matrix.width, nodes = ANY;
    require(PyTuple_Check(parts), "a strip must be a tuple");
    if (PyErr_Occurred()) return;
    if (PyTuple_Size(parts) == 2 && PyArg_ParseTuple(parts, "nO!", &strip->offset, &PyList_Type, &columns)) {
        strip->used = PyList_Size(columns);
        require(strip->used <= 4, "a strip has at most four columns");
        for (count k = 0; k < strip->used && !PyErr_Occurred(); k++)
            if (PyArg_Parse(PyList_GetItem(columns, k), "(Odd)", &column, strip->shift + k, strip->scale + k))
                strip->columns[k] = take(held, column, OR_NONE, &rows);
    } else if (!PyErr_Occurred() &&
               PyArg_ParseTuple(parts, "nOOOOO", &strip->offset, &index, &fraction, &first, &table, &multiplier)) {
        strip->index = take(held, index, INTEGERS, &rows);
        strip->fraction = take(held, fraction, OR_NONE, &rows);
        strip->multiplier = take(held, multiplier, OR_NONE, &rows);
        strip->first = take(held, first, INTEGERS, &nodes);
        strip->table = take_sized(held, table, DOUBLES, 8 * nodes);
        strip->nodes = nodes;
        require_below(strip->index, rows, nodes);
        require_below(strip->first, nodes, width - strip->offset - 3);
    }
    strip->single = strip->used <= 1;
    for (count k = 0; k < 8 * nodes && strip->single && !PyErr_Occurred(); k++)
        strip->single = k % 4 == 0 || strip->table[k] == 0;
    require(strip->offset >= 0 && strip->offset <= width - 4, "a strip lies outside the matrix");
}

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

/* The functions. */

#define ROW_FUNCTION(name, in_flags, in_size, out_size, ...)                                         \
    static PyObject *py_##name(PyObject *self, PyObject *args)                                       \
    {                                                                                                \
        PyObject *capsule, *given, *result;                                                          \
        count start, stop, lags = 0;                                                                 \
        Held *held = NULL;                                                                           \
        int status = 0;                                                                              \
        if (!PyArg_ParseTuple(args, "OnnOO|n", &capsule, &start, &stop, &given, &result, &lags))     \
            return NULL;                                                                             \
        const Strips *m = PyCapsule_GetPointer(capsule, "strips");                                   \
        if (!m) return NULL;                                                                         \
        require(0 <= start && start <= stop && stop <= m->rows, "the rows are out of range");        \
        require(0 <= lags && lags <= m->rows, "the lags are out of range");                          \
        const double *in = take_sized(&held, given, in_flags, in_size);                              \
        double *out = take_sized(&held, result, WRITTEN, out_size);                                  \
        RUN(name, m, start, stop, __VA_ARGS__)                                                       \
        return finish(held, status);                                                                 \
    }
ROW_FUNCTION(score, DOUBLES, m->rows, m->width, in, out)
ROW_FUNCTION(predict, DOUBLES, m->width, m->rows, in, out)
ROW_FUNCTION(products, OR_NONE, m->rows, m->width * m->width, in, out)
ROW_FUNCTION(forms, DOUBLES, m->width * m->width, m->rows, in, out)
ROW_FUNCTION(long_run_products, DOUBLES, m->rows, m->width * m->width, in, lags, out)
ROW_FUNCTION(lagged_products, OR_NONE, m->rows, m->width * m->width, in, lags, out)
ROW_FUNCTION(lagged_forms, DOUBLES, m->width * m->width, m->rows, in, lags, out)
ROW_FUNCTION(write_out, OR_NONE, m->rows, (stop - start) * m->width, in, out)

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
    PyObject *o[10];        \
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
    METHOD(whiten), METHOD(whiten_transposed), METHOD(group_sums), METHOD(group_predict),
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
