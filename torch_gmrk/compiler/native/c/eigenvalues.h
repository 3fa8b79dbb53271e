/* The largest real part among the eigenvalues of one small matrix, by Francis's QR iteration (Golub
   and Van Loan, Matrix Computations, section 7.5). Rows are `stride` entries apart. */

#define LARGEST_SYSTEM 96 /* unknowns of a linear system; `scalar/matrices.py` has the same limit */
#define AT(i, j) a[(i) * stride + (j)]

typedef struct { double real_part, modulus; } Extremes;

INLINE void note_eigenvalue(Extremes *found, double real_part, double modulus) {
    found->real_part = fmax(found->real_part, real_part), found->modulus = fmax(found->modulus, modulus);
}

/* The sizes of row i and of column i, without the diagonal. */
INLINE void off_diagonal(const double *a, int stride, int n, int i, double *row, double *column) {
    *row = *column = 0;
    for (int j = 0; j < n; j++)
        if (j != i) *row += fabs(AT(i, j)), *column += fabs(AT(j, i));
}

/* Removes each element that influences no other, or that no other influences, and scales the rest
   so that their units do not matter. Returns how many are left. */
OUTLINE int balance(double *a, int stride, int n, Extremes *found) {
    for (int changed = 1, sweeps = 0; changed && sweeps < 200; sweeps++) {
        changed = 0;
        for (int i = n - 1; i >= 0; i--) {
            double row, column;
            off_diagonal(a, stride, n, i, &row, &column);
            if (row == 0 || column == 0) {
                note_eigenvalue(found, AT(i, i), fabs(AT(i, i)));
                changed = 1, n--;
                for (int j = 0; j <= n; j++) AT(i, j) = AT(n, j);
                for (int j = 0; j < n; j++) AT(j, i) = AT(j, n);
            } else if (row > 16 * column || column > 16 * row) {
                const double factor = sqrt(row) / sqrt(column), diagonal = AT(i, i);
                for (int j = 0; j < n; j++) AT(i, j) /= factor, AT(j, i) *= factor;
                changed = 1, AT(i, i) = diagonal;
            }
        }
    }
    return n;
}

/* Applies, to both sides of the block [low, high), the reflection of the axes from `first` on that
   takes v onto the first of them. */
OUTLINE void reflect(double *a, int stride, int low, int high, int first, double *v, int length) {
    double size = 0, square = 0;
    for (int i = 0; i < length; i++) size += fabs(v[i]);
    if (!(size > 0)) return;
    for (int i = 0; i < length; i++) v[i] /= size, square += v[i] * v[i];
    const double norm = copysign(sqrt(square), v[0]);
    const double scale = 1 / (norm * (v[0] += norm));
    for (int side = 0; side < 2; side++) {
        const int along = side ? 1 : stride, across = side ? stride : 1;
        for (int j = low; j < high; j++) {
            double *x = a + first * along + j * across, sum = 0;
            for (int i = 0; i < length; i++) sum += v[i] * x[i * along];
            for (int i = 0; i < length; i++) x[i * along] -= scale * sum * v[i];
        }
    }
}

/* Clears the block [low, high) below its subdiagonal. A column has at most `depth` entries there. */
OUTLINE void to_hessenberg(double *a, int stride, int low, int high, int depth) {
    double v[LARGEST_SYSTEM];
    for (int j = low; j < high - 2; j++) {
        const int length = high - j - 1 < depth + 1 ? high - j - 1 : depth + 1;
        for (int i = 0; i < length; i++) v[i] = AT(j + 1 + i, j);
        reflect(a, stride, low, high, j + 1, v, length);
        for (int i = 1; i < length; i++) AT(j + 1 + i, j) = 0;
    }
}

/* Returns that real part less `eps` times the largest modulus; or zero, if that is not positive. */
OUTLINE double largest_real_part(double *a, int stride, int n, double eps) {
    double by_rows = 0, by_columns = 0;
    for (int i = 0; i < n; i++) {
        double row, column;
        off_diagonal(a, stride, n, i, &row, &column);
        by_rows = fmax(by_rows, AT(i, i) + row), by_columns = fmax(by_columns, AT(i, i) + column);
    }
    const double bound = fmin(by_rows, by_columns); /* from Gershgorin's discs */
    if (bound == 0) return 0;

    Extremes found = {0, 0};
    int high = balance(a, stride, n, &found);
    to_hessenberg(a, stride, 0, high, high);
    for (int iterations = 1; high > 0; iterations++) {
        const int last = high - 1;
        int low = last;
        while (low && fabs(AT(low, low - 1)) > 0x1p-52 * (fabs(AT(low, low)) + fabs(AT(low - 1, low - 1)))) low--;
        if (low) AT(low, low - 1) = 0;
        if (low == last) {
            note_eigenvalue(&found, AT(last, last), fabs(AT(last, last)));
            high = low, iterations = 0;
            continue;
        }
        const double p = AT(last - 1, last - 1), q = AT(last, last), cross = AT(last - 1, last) * AT(last, last - 1);
        double trace = p + q, determinant = p * q - cross;
        if (low == last - 1) {
            const double discriminant = (p - q) * (p - q) / 4 + cross, root = sqrt(fabs(discriminant));
            if (discriminant < 0) note_eigenvalue(&found, trace / 2, hypot(trace / 2, root));
            else note_eigenvalue(&found, trace / 2 + root, fabs(trace / 2) + root);
            high = low, iterations = 0;
            continue;
        }
        if (iterations > 300) return bound;
        if (iterations % 10 == 0) { /* other shifts, for a matrix on which the usual ones cycle */
            const double size = fabs(AT(last, last - 1)) + fabs(AT(last - 1, last - 2)), centre = q + 0.7 * size;
            trace = 2 * centre, determinant = centre * centre + 0.4 * size * size;
        }
        const double corner = AT(low, low), below = AT(low + 1, low);
        double v[3] = {corner * (corner - trace) + determinant + AT(low, low + 1) * below,
                       below * (corner + AT(low + 1, low + 1) - trace), below * AT(low + 2, low + 1)};
        reflect(a, stride, low, high, low, v, 3);
        to_hessenberg(a, stride, low, high, 2);
    }
    return fmax(found.real_part - eps * found.modulus, 0);
}
#undef AT
