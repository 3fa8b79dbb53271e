/* Loops over each member's own matrices. The printer includes this once for each KIND in use.

   An array has one vector for each entry. Sizes are constants once a function is inlined. A mask
   arrives as a value that is one or zero. */

#define V PASTE(v, KIND)
#define VM PASTE(vm, KIND)
#define OF_KIND(name) PASTE(name##_, KIND)
#define WHERE(comparison) MASK_OF(PASTE(m, KIND), comparison)

/* result = a b, where `given` holds a and then b, each by rows. */
INLINE void OF_KIND(product)(V *result, const V *given, int rows, int inner, int columns) {
    const V *b = given + rows * inner;
    for (int i = 0; i < rows; i++) {
        V *restrict row = result + i * columns;
        EACH(j, columns) row[j] = given[i * inner] * b[j];
        for (int k = 1; k < inner; k++)
            EACH(j, columns) row[j] = OF_KIND(fma)(given[i * inner + k], b[k * columns + j], row[j]);
    }
}

/* Exchanges two entries in the lanes of `mask`. */
INLINE void OF_KIND(exchange)(VM mask, V *a, V *b) {
    const V first = *a;
    *a = OF_KIND(select)(mask, *b, first), *b = OF_KIND(select)(mask, first, *b);
}

/* Overwrites a matrix, stored by columns, with its LU factors. Each lane has its own pivots, whose
   rows go into `pivots`. The diagonal gets the reciprocals of U's. */
INLINE void OF_KIND(factorise)(V *restrict a, V *restrict pivots, int n) {
    for (int k = 0; k < n; k++) {
        V *column = a + k * n, largest = OF_KIND(abs)(column[k]), row = OF_KIND(splat)(k);
        for (int i = k + 1; i < n; i++) {
            const V size = OF_KIND(abs)(column[i]);
            row = OF_KIND(select)(WHERE(size > largest), OF_KIND(splat)(i), row);
            largest = OF_KIND(larger)(size, largest);
        }
        pivots[k] = row;
        for (int i = k + 1; OF_KIND(any)(WHERE(row >= OF_KIND(splat)(i))); i++) {
            const VM chosen = WHERE(row == OF_KIND(splat)(i));
            if (OF_KIND(any)(chosen))
                for (int j = k; j < n; j++) OF_KIND(exchange)(chosen, a + j * n + k, a + j * n + i);
        }
        const V reciprocal = column[k] = 1 / column[k];
        for (int i = k + 1; i < n; i++) column[i] *= reciprocal;
        for (int j = k + 1; j < n; j++) {
            const V factor = -a[j * n + k];
            if (OF_KIND(any)(WHERE(factor != 0)))
                for (int i = k + 1; i < n; i++) a[j * n + i] = OF_KIND(fma)(factor, column[i], a[j * n + i]);
        }
    }
}

/* Overwrites a right side with the solution, given what `factorise` has left. */
INLINE void OF_KIND(substitute)(V *restrict x, const V *a, const V *pivots, int n) {
    for (int k = 0; k < n; k++) {
        for (int i = k + 1; OF_KIND(any)(WHERE(pivots[k] >= OF_KIND(splat)(i))); i++)
            OF_KIND(exchange)(WHERE(pivots[k] == OF_KIND(splat)(i)), x + k, x + i);
        const V factor = -x[k];
        for (int i = k + 1; i < n; i++) x[i] = OF_KIND(fma)(factor, a[k * n + i], x[i]);
    }
    for (int k = n - 1; k >= 0; k--) {
        const V factor = -(x[k] *= a[k * n + k]);
        for (int i = 0; i < k; i++) x[i] = OF_KIND(fma)(factor, a[k * n + i], x[i]);
    }
}

/* result = a^-1 b, where `given` holds a and then b, each by rows. It overwrites both. */
INLINE void OF_KIND(solve)(V *result, V *given, int n, int columns) {
    V pivots[LARGEST_SYSTEM], x[LARGEST_SYSTEM];
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) OF_KIND(exchange)(PASTE(splat_m, KIND)(1), given + i * n + j, given + j * n + i);
    OF_KIND(factorise)(given, pivots, n);
    for (int j = 0; j < columns; j++) {
        for (int i = 0; i < n; i++) x[i] = given[n * n + i * columns + j];
        OF_KIND(substitute)(x, given, pivots, n);
        for (int i = 0; i < n; i++) result[i * columns + j] = x[i];
    }
}

/* The functions below work on a stack of n by n matrices J, each stored by rows. `chosen` has a mask
   for each matrix of the stack. */

/* Copies a function's results, from number `skipped` on, into the chosen matrices. */
INLINE void OF_KIND(fill)(V *restrict stack, const V *results, const V *chosen, int count, int n, int skipped) {
    for (int s = 0; s < count; s++) {
        const VM mask = WHERE(chosen[s] != 0);
        if (OF_KIND(any)(mask))
            for (int i = 0; i < n * n; i++)
                stack[s * n * n + i] = OF_KIND(select)(
                    mask, results[(skipped + i) * PASTE(PARTS_, KIND)], stack[s * n * n + i]);
    }
}

/* The result is one where a chosen matrix has an entry that is not finite. */
INLINE void OF_KIND(not_finite)(V *result, const V *stack, const V *chosen, int count, int n) {
    VM found = PASTE(splat_m, KIND)(0);
    for (int s = 0; s < count; s++)
        if (OF_KIND(any)(WHERE(chosen[s] != 0)))
            for (int i = s * n * n; i < (s + 1) * n * n; i++)
                found |= WHERE(stack[i] - stack[i] != 0) & WHERE(chosen[s] != 0);
    result[0] = OF_KIND(select)(found, OF_KIND(splat)(1), OF_KIND(splat)(0));
}

/* In the column that `columns` marks, replaces the entries that are not finite by `values`. */
INLINE void OF_KIND(repair)(V *stack, const V *chosen, const V *columns, const V *values, int count, int n) {
    for (int s = 0; s < count; s++)
        for (int j = 0; j < n; j++) {
            const VM mask = WHERE(chosen[s] != 0) & WHERE(columns[j] != 0);
            for (int i = 0; i < n && OF_KIND(any)(mask); i++) {
                V *entry = stack + (s * n + i) * n + j;
                *entry = OF_KIND(select)(mask & WHERE(*entry - *entry != 0), values[i], *entry);
            }
        }
}

/* result = the sum of J_s^T x_s over the stack. */
INLINE void OF_KIND(pull)(V *restrict result, const V *stack, const V *x, int count, int n) {
    for (int j = 0; j < n; j++) result[j] = OF_KIND(splat)(0);
    for (int i = 0; i < count * n; i++)
        for (int j = 0; j < n; j++) result[j] = OF_KIND(fma)(stack[i * n + j], x[i], result[j]);
}

/* Factorises the matrix of x_r - J_r sum_c w_rc x_c for `blocks` vectors x_r, or its transpose. A
   stack of one matrix serves all r. The pivots follow the factors. */
INLINE void OF_KIND(factorise_blocks)(V *restrict factors, const V *stack, const V *w, int count, int n,
                                      int blocks, int transposed) {
    const int size = blocks * n, down = transposed ? size : 1, across = transposed ? 1 : size;
    for (int r = 0; r < blocks; r++)
        for (int c = 0; c < blocks; c++) {
            const V *matrix = stack + r % count * n * n, weight = -w[r * blocks + c];
            for (int i = 0; i < n; i++)
                for (int j = 0; j < n; j++)
                    factors[(r * n + i) * down + (c * n + j) * across] = weight * matrix[i * n + j];
        }
    for (int i = 0; i < size; i++) factors[i * size + i] += 1;
    OF_KIND(factorise)(factors, factors + size * size, size);
}

INLINE void OF_KIND(solve_factorised)(V *result, const V *factors, const V *right, int size) {
    for (int i = 0; i < size; i++) result[i] = right[i];
    OF_KIND(substitute)(result, factors, factors + size * size, size);
}

/* The result is `largest_real_part` of the first matrix, restricted to the rows and columns whose
   `signs` are not zero, and multiplied by that sign. `scratch` must hold n^2 doubles. */
INLINE void OF_KIND(growth)(V *result, V *scratch, const V *stack, const V *signs, const V *eps, int n) {
    typedef PASTE(scalar_, KIND) Scalar;
    const int lanes = sizeof(V) / sizeof(Scalar);
    double *a = (double *)scratch;
    for (int lane = 0; lane < lanes; lane++) {
        const Scalar *sign = (const Scalar *)signs + lane, *entries = (const Scalar *)stack + lane;
        int size = 0;
        for (int i = 0; i < n; i++) {
            if (sign[i * lanes] == 0) continue;
            double *row = a + size++ * n;
            for (int j = 0; j < n; j++) {
                const double entry = sign[j * lanes] * entries[(i * n + j) * lanes];
                if (sign[j * lanes] != 0) *row++ = entry - entry == 0 ? entry : 0;
            }
        }
        ((Scalar *)result)[lane] = largest_real_part(a, n, size, ((const Scalar *)eps)[lane]);
    }
}

#undef V
#undef VM
#undef OF_KIND
#undef WHERE
#undef KIND
