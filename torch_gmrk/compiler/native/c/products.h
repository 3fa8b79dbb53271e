/* Products of each member's vector with a matrix that all members share, and their gradients. */

/* result = W x, where W[i][k] is weights[i * across + k * along]. Each sum of a tile of rows stays
   in a register, which also hides the latency of the additions. */
#define TILE(kind, size) \
    for (; i + size <= count; i += size) { \
        v##kind sums[size]; \
        EACH(j, size) \
            sums[j] = splat_##kind(weights[(i + j) * across]) * x[0]; \
        for (int k = 1; k < length; k++) \
            EACH(j, size) sums[j] = fma_##kind( \
                splat_##kind(weights[(i + j) * across + k * along]), x[k], sums[j]); \
        EACH(j, size) result[i + j] = sums[j]; \
    }

/* With few rows, the columns are split among four sums for each. */
#define ROW(kind) \
    for (; i < count; i++) { \
        v##kind sums[4] = {0}; \
        int k = 0; \
        for (; k + 4 <= length; k += 4) \
            EACH(j, 4) sums[j] = fma_##kind( \
                splat_##kind(weights[i * across + (k + j) * along]), x[k + j], sums[j]); \
        for (; k < length; k++) \
            sums[0] = fma_##kind(splat_##kind(weights[i * across + k * along]), x[k], sums[0]); \
        result[i] = (sums[0] + sums[1]) + (sums[2] + sums[3]); \
    }

#define PRODUCTS(kind) \
    INLINE void multiply_##kind(v##kind *restrict result, const scalar_##kind *weights, \
                                const v##kind *x, int count, int length, int across, int along) { \
        int i = 0; \
        TILE(kind, 8) \
        TILE(kind, 4) \
        ROW(kind) \
    } \
    /* Adds g x^T of the lanes in `mask`, and overwrites g and x. A large matrix is summed over the \
       lanes at once, into `totals`, which takes far less of the cache than a sum in each lane. */ \
    INLINE void add_outer_##kind(v##kind *restrict sums, scalar_##kind *restrict totals, \
                                 vm##kind mask, v##kind *g, v##kind *x, int rows, int columns) { \
        for (int i = 0; i < rows; i++) g[i] = select_##kind(mask, g[i], splat_##kind(0)); \
        for (int k = 0; k < columns; k++) x[k] = select_##kind(mask, x[k], splat_##kind(0)); \
        int first = 0; \
        for (; LANES > 1 && rows >= 32 && first + WIDTH(kind) <= columns; first += WIDTH(kind)) \
            ADD_COLUMNS(kind) \
        for (int i = 0; i < rows; i++) \
            UNROLL(4) for (int k = first; k < columns; k++) \
                sums[i * columns + k] = fma_##kind(g[i], x[k], sums[i * columns + k]); \
    }

/* With x transposed, a vector holds the columns from `first` on, for one member. */
#define ADD_COLUMNS(kind) { \
        v##kind of_member[WIDTH(kind)]; \
        EACH(m, WIDTH(kind)) { \
            const scalar_##kind *entries = (const scalar_##kind *)(x + first) + m; \
            const int stride = WIDTH(kind); \
            const v##kind gathered = {LANES_##kind(STRIDED)}; \
            of_member[m] = gathered; \
        } \
        for (int i = 0; i < rows; i++) { \
            const scalar_##kind *factors = (const scalar_##kind *)(g + i); \
            v##kind halves[2], total; \
            EACH(m, WIDTH(kind)) halves[m % 2] = \
                m < 2 ? splat_##kind(factors[m]) * of_member[m] \
                      : fma_##kind(splat_##kind(factors[m]), of_member[m], halves[m % 2]); \
            memcpy(&total, totals + i * columns + first, sizeof total); \
            total += halves[0] + halves[1]; \
            memcpy(totals + i * columns + first, &total, sizeof total); \
        } \
    }
#define STRIDED(lane) entries[(lane) * stride]

PRODUCTS(f)
PRODUCTS(d)
