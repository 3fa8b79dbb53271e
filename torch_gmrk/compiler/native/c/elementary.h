/* Elementary functions that would take most of a kernel's time if they came from the C library. */

/* x^n for n from 1 to 7. */
INLINE vd raised(vd x, int n) {
    const vd one = splat_d(1), square = x * x;
    return (n & 1 ? x : one) * (n & 2 ? square : one) * (n & 4 ? square * square : one);
}

/* x^(1/n) for a positive normal x and n from 3 to 5, as the step size controller needs it.

   The bits of x are nearly its logarithm, which gives r = x^(-1/n) within 4%. With e = 1 - x r^n,
   r (1 - e)^(-1/n) is exact, and two rounds of that series to the power 4 reach rounding. */
INLINE vd normal_root(vd x, int n) {
    const double p = 1.0 / n, one = 0x3fef1a4b00000; /* the bits of about 0.97, less the last 12 */
    const double c2 = p * (p + 1) / 2, c3 = c2 * (p + 2) / 3, c4 = c3 * (p + 3) / 4;
    const vd logarithm = CAST(d, ud, CAST(ud, d, x) >> 12 | CAST(ud, d, splat_d(0x1p52)));
    const vd scaled = fma_d(logarithm, splat_d(-p), splat_d((one + 0x1p52) * (1 + p)));
    vd r = CAST(d, ud, CAST(ud, d, scaled) << 12);
    EACH(round, 2) {
        const vd e = fma_d(-x * r, raised(r, n - 1), splat_d(1));
        const vd low = fma_d(e, splat_d(c2), splat_d(p)), high = fma_d(e, splat_d(c4), splat_d(c3));
        r = fma_d(r * e, fma_d(e * e, high, low), r);
    }
    return x * raised(r, n - 1);
}

/* Corrects normal_root for any other x. The printer expands this once it has defined pow_d. */
#define ROOT \
    INLINE vd root_d(vd x, vd root, int n) { \
        const vmd other = ~(MASK(md, x >= 0x1p-1022) & MASK(md, x < INFINITY)); \
        if (!any_d(other)) return root; \
        return select_d(other, pow_d(x, splat_d(1.0 / n)), root); \
    }

/* 1/2!, 1/3!, ... */
static const double EXP_SERIES[] = {
    1. / 2,     1. / 6,      1. / 24,      1. / 120,      1. / 720,       1. / 5040,
    1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};

/* tanh |x| = e / (e + 2), where e = exp(2 |x|) - 1 and 2 |x| = n log 2 + r. Beyond `limit` it is 1.
   Adding `shift` rounds to a whole number, and leaves the exponent of 2^n in the lowest bits. */
#define TANH(kind, limit, digits, bias, terms) \
    OUTLINE PURE v##kind tanh_##kind(v##kind x) { \
        const v##kind shift = splat_##kind(1.5 * (1LL << digits) + bias); \
        const v##kind size = smaller_##kind(splat_##kind(limit), abs_##kind(x)); \
        const v##kind shifted = fma_##kind(size, splat_##kind(2 / M_LN2), shift); \
        const v##kind r = fma_##kind(shifted - shift, splat_##kind(-M_LN2), size + size); \
        const v##kind square = r * r, power = CAST(kind, u##kind, CAST(u##kind, kind, shifted) << digits); \
        v##kind sum = splat_##kind(0); \
        EACH(i, terms / 2) { \
            const double *c = EXP_SERIES + terms - 2 - 2 * i; \
            const v##kind pair = fma_##kind(r, splat_##kind(c[1]), splat_##kind(c[0])); \
            sum = i ? fma_##kind(sum, square, pair) : pair; \
        } \
        const v##kind e = fma_##kind(power, fma_##kind(sum, square, r), power - 1); \
        return copysign_##kind(e / (e + 2), x); \
    }
TANH(f, 10, 23, 127, 6)
TANH(d, 20, 52, 1023, 12)
