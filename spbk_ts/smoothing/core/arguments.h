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

static void *take_square(Held **held, PyObject *array, int flags, count *rows)
{
    count entries = ANY;
    void *data = take(held, array, flags, &entries);
    *rows = entries > 0 ? (count)sqrt((double)entries) : 0;
    require(*rows * *rows == entries, "a matrix must be square");
    return data;
}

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
