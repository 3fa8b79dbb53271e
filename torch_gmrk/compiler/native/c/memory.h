/* What a block of members may read and write. Every index is checked against its table.

   The printer defines the counts of ARGUMENTS, BUFFERS and slots first. All fields of a Request are
   eight bytes wide, and launch.py fills them in this order. */

enum { FINISHED, PAUSED, POOLING, BAD_INDEX, NO_MEMORY };

typedef struct {
    const void *data;
    int64_t size, is_double;
    int64_t gradient; /* its offset in a worker's row of gradients, or -1 */
} Argument;

typedef struct {
    void *data;
    int64_t rows, row_stride;
    int64_t member_stride; /* zero if all members share one entry */
} Buffer;

typedef struct { int64_t argument, offset, stride; } Slot;

typedef struct {
    int64_t members, workers;
    const Slot *slots;
    Tape *tapes; /* one for each block, or NULL */
    double *gradients;
    int64_t gradient_size;
    Argument arguments[ARGUMENTS];
    Buffer buffers[BUFFERS];
} Request;

/* A block's gradients of the shared slots. Each is its total plus its sums in all lanes. */
#define SUMMED(kind) (GRADIENTS * SHARED_##kind + 1)
typedef struct {
    vf lanes_f[SUMMED(f)];
    vd lanes_d[SUMMED(d)];
    float totals_f[SUMMED(f)];
    double totals_d[SUMMED(d)];
} Sums;

/* The members that run together. A block that is not full repeats its last member. */
typedef struct {
    vmd valid[PARTS_d];
    vd member[PARTS_d];
    vf own_f[OWN_f + 1][PARTS_f], own_sums_f[OWN_f + 1][PARTS_f];
    vd own_d[OWN_d + 1][PARTS_d], own_sums_d[OWN_d + 1][PARTS_d];
    const Request *request;
    const float *shared_f;
    const double *shared_d;
    Sums *sums;
    double *gradients;
    int64_t first;
    int count, resume, turns, failure;
    double progress;
    Tape *tape;
    Arena *arena; /* that of the worker which runs the block */
    Reader reader;
    double partial[POOLED + 1]; /* over this block's members */
    const double *pooled;       /* over all */
    int pool_size, pools_maxima;
} Block;

INLINE int64_t member_in(const Block *b, int lane) {
    return b->first + (lane < b->count ? lane : b->count - 1);
}

INLINE vmd has_row(const Buffer *buffer, vd row) {
    return MASK(md, row >= 0) & MASK(md, row < (double)buffer->rows);
}

/* Returns where the entries of one part's members start, and zero for those not `inside`. */
INLINE vmd starts_in(const Block *b, const Buffer *buffer, int part, vd row, vmd inside) {
    const vd start = row * (double)buffer->row_stride + b->member[part] * (double)buffer->member_stride;
    return as_integers(start) & inside;
}

/* A row that the buffer does not have reads as NaN. */
#define LOAD(kind, storage, type, width) \
    OUTLINE void load_##kind##_##storage##_##width(const Block *b, int number, const vd *rows, \
                                                   v##kind *restrict values) { \
        const Buffer *buffer = &b->request->buffers[number]; \
        static const type nothing[width] = {0}; \
        const type *data = buffer->rows ? (const type *)buffer->data : nothing; \
        vmd inside[PARTS_d], starts[PARTS_d]; \
        EACH(p, PARTS_d) { \
            inside[p] = has_row(buffer, rows[p]); \
            starts[p] = starts_in(b, buffer, p, rows[p], inside[p]); \
        } \
        for (int j = 0; j < width; j++) EACH(p, PARTS_##kind) { \
            const int64_t *start = (const int64_t *)starts + p * WIDTH(kind); \
            const v##kind value = {LANES_##kind(ENTRY_##kind)}; \
            values[j * PARTS_##kind + p] = \
                select_##kind(PART_##kind(inside, p), value, splat_##kind(NAN)); \
        } \
    }
#define ENTRY_f(lane) (float)data[start[lane] + j]
#define ENTRY_d(lane) (double)data[start[lane] + j]

/* A row that the buffer does not have is dropped. A shared entry is written by member 0. */
#define STORE(kind, storage, type, width) \
    OUTLINE void store_##kind##_##storage##_##width(const Block *b, int number, const vd *rows, \
                                                    const vmd *mask, const v##kind *values) { \
        const Buffer *buffer = &b->request->buffers[number]; \
        type *restrict data = (type *)buffer->data; \
        vmd starts[PARTS_d]; \
        unsigned lanes = 0; \
        EACH(p, PARTS_d) { \
            const vmd written = mask[p] & b->valid[p] & has_row(buffer, rows[p]); \
            starts[p] = starts_in(b, buffer, p, rows[p], written); \
            lanes |= bits_of(written) << p * WIDTH(d); \
        } \
        for (lanes &= buffer->member_stride ? ~0u : b->first == 0; lanes; lanes &= lanes - 1) { \
            const int lane = LOWEST_BIT(lanes); \
            type *entry = data + ((const int64_t *)starts)[lane]; \
            UNROLL(4) for (int j = 0; j < width; j++) \
                entry[j] = (type)((const scalar_##kind *)values)[j * LANES + lane]; \
        } \
    }

/* Returns x where it lies in [low, high), and else low. An active member outside is a failure. */
INLINE vd checked_d(Block *b, vmd active, vd x, vd low, vd high) {
    const vmd inside = MASK(md, x >= low) & MASK(md, x < high);
    if (any_d(active & ~inside)) b->failure = BAD_INDEX;
    return select_d(inside, x, low);
}

INLINE int holds(Block *b, const Argument *argument, double offset) {
    if (offset >= 0 && offset < argument->size) return 1;
    return b->failure = BAD_INDEX, 0;
}

#define LOOKUPS(kind) \
    OUTLINE void lookup_##kind(Block *b, int number, const vd *offsets, v##kind *values) { \
        const Argument *table = &b->request->arguments[number]; \
        for (int lane = 0; lane < LANES; lane++) { \
            const double offset = ((const double *)offsets)[lane]; \
            ((scalar_##kind *)values)[lane] = \
                holds(b, table, offset) ? ((const scalar_##kind *)table->data)[(int64_t)offset] : 0; \
        } \
    } \
    OUTLINE void add_to_lookup_##kind(Block *b, int number, const v##kind *g, const vd *offsets) { \
        const Argument *table = &b->request->arguments[number]; \
        for (int lane = 0; lane < b->count && table->gradient >= 0; lane++) { \
            const double offset = ((const double *)offsets)[lane]; \
            if (holds(b, table, offset)) \
                ACCUMULATE(b->gradients[table->gradient + (int64_t)offset], ((const scalar_##kind *)g)[lane]); \
        } \
    } \
    /* As torch.searchsorted, in `length` entries from each lane's own start on. */ \
    OUTLINE void search_##kind(Block *b, int number, int right, const vd *sought, const vd *starts, \
                               const vd *length, const vd *stride, vd *found) { \
        const Argument *table = &b->request->arguments[number]; \
        const double *x = (const double *)sought, *start = (const double *)starts; \
        const int64_t count = *(const double *)length, step = *(const double *)stride; \
        int64_t low = 0; \
        for (int lane = 0; lane < LANES; lane++) { \
            if (!lane || x[lane] != x[lane - 1] || start[lane] != start[lane - 1]) { \
                const int inside = count && holds(b, table, start[lane]) && \
                                   holds(b, table, start[lane] + (count - 1) * step); \
                const scalar_##kind *entries = (const scalar_##kind *)table->data; \
                low = 0; \
                for (int64_t high = inside ? count : 0; low < high;) { \
                    const int64_t middle = low + (high - low) / 2; \
                    const double entry = entries[(int64_t)start[lane] + middle * step]; \
                    if (right ? entry > x[lane] : entry >= x[lane]) high = middle; \
                    else low = middle + 1; \
                } \
            } \
            ((double *)found)[lane] = low; \
        } \
    }
LOOKUPS(f)
LOOKUPS(d)

/* A maximum keeps a NaN, as torch.amax does. */
INLINE double combined(double a, double b, int maxima) {
    return !maxima ? a + b : a < b || b != b ? b : a;
}

OUTLINE void offer(Block *b, const vd *values, int size, int maxima) {
    b->pool_size = size, b->pools_maxima = maxima;
    for (int j = 0; j < size; j++) {
        const double *lanes = (const double *)values + j * LANES;
        double partial = lanes[0];
        for (int lane = 1; lane < b->count; lane++) partial = combined(partial, lanes[lane], maxima);
        b->partial[j] = partial;
    }
}
