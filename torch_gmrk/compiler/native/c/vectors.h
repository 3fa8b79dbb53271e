/* Vectors with one member of the batch in each lane, for gcc and clang.

   The printer defines VECTOR_BYTES first; zero selects plain scalars. A float64 value is PARTS_d
   vectors, which is one or two. A float32 value has the same LANES lanes, in half a vector or a whole
   one. A mask is all ones or all zeros in each lane, and is as wide as the values that it selects.

   The commonest operations are macros, since inlining them would double the time to compile. */

#define PASTE(a, b) PASTE_EXPANDED(a, b)
#define PASTE_EXPANDED(a, b) a##b
#define MASK_OF(kind, comparison) MASK(kind, comparison)

typedef float scalar_f;
typedef double scalar_d;

#if VECTOR_BYTES == 0

#define LANES 1
typedef float vf;
typedef double vd;
typedef int32_t vmf;
typedef int64_t vmd;
typedef uint32_t vuf;
typedef uint64_t vud;
#define MASK(kind, comparison) (-(v##kind)(comparison))

INLINE vd widen_d(vf x, int part) { return x; }
INLINE vmd widen_md(vmf x, int part) { return x; }
INLINE vf narrow_f(vd x) { return (vf)x; }
INLINE vmf narrow_mf(vmd x) { return (vmf)x; }
INLINE unsigned bits_of(vmd mask) { return mask != 0; }
#define select_f(mask, a, b) ((mask) ? (a) : (b))
#define select_d select_f
#define abs_f fabsf
#define abs_d fabs
#define copysign_f copysignf
#define copysign_d copysign

#else

#define LANES (VECTOR_BYTES * PARTS_d / 8)
typedef float vf __attribute__((vector_size(4 * LANES)));
typedef double vd __attribute__((vector_size(VECTOR_BYTES)));
typedef int32_t vmf __attribute__((vector_size(4 * LANES)));
typedef int64_t vmd __attribute__((vector_size(VECTOR_BYTES)));
typedef uint32_t vuf __attribute__((vector_size(4 * LANES)));
typedef uint64_t vud __attribute__((vector_size(VECTOR_BYTES)));
typedef float half_f __attribute__((vector_size(VECTOR_BYTES / 2)));
typedef int32_t half_mf __attribute__((vector_size(VECTOR_BYTES / 2)));
#define MASK(kind, comparison) ((v##kind)(comparison))

#if !defined(__clang__) && __GNUC__ < 12
#define JOIN(kind, a, b) \
    (((union { half_##kind halves[2]; v##kind whole; }){{a, b}}).whole)
#elif VECTOR_BYTES == 64
#define JOIN(kind, a, b) \
    __builtin_shufflevector(a, b, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15)
#elif VECTOR_BYTES == 32
#define JOIN(kind, a, b) __builtin_shufflevector(a, b, 0, 1, 2, 3, 4, 5, 6, 7)
#else
#define JOIN(kind, a, b) __builtin_shufflevector(a, b, 0, 1, 2, 3)
#endif

#if PARTS_d == 1
#define CONVERSIONS(narrow, wide) \
    INLINE v##wide widen_##wide(v##narrow x, int part) { return __builtin_convertvector(x, v##wide); } \
    INLINE v##narrow narrow_##narrow(v##wide x) { return __builtin_convertvector(x, v##narrow); }
#else
#define CONVERSIONS(narrow, wide) \
    INLINE v##wide widen_##wide(v##narrow x, int part) { \
        union { v##narrow whole; half_##narrow halves[2]; } both = {x}; \
        return __builtin_convertvector(both.halves[part], v##wide); \
    } \
    INLINE v##narrow narrow_##narrow(v##wide low, v##wide high) { \
        half_##narrow a = __builtin_convertvector(low, half_##narrow); \
        half_##narrow b = __builtin_convertvector(high, half_##narrow); \
        return JOIN(narrow, a, b); \
    }
#endif
CONVERSIONS(f, d)
CONVERSIONS(mf, md)

#ifdef __clang__ /* it would always choose memory */
#define OR_MEMORY
#else
#define OR_MEMORY "m"
#endif

#if VECTOR_BYTES == 32
#define SELECT(kind, suffix) \
    __asm__("vblendv" #suffix " %3, %1, %2, %0" : "=x"(a) : "x" OR_MEMORY(a), "x"(b), "x"(mask))
#else
#define SELECT(kind, suffix) a = (v##kind)(((vm##kind)a & mask) | ((vm##kind)b & ~mask))
#endif
#define BITWISE(kind, suffix, sign) \
    INLINE v##kind select_##kind(vm##kind mask, v##kind a, v##kind b) { \
        SELECT(kind, suffix); \
        return a; \
    } \
    INLINE v##kind abs_##kind(v##kind x) { return (v##kind)((vm##kind)x & ~(sign)); } \
    INLINE v##kind copysign_##kind(v##kind x, v##kind y) { \
        return (v##kind)(((vm##kind)x & ~(sign)) | ((vm##kind)y & (sign))); \
    }
BITWISE(f, ps, INT32_MIN)
BITWISE(d, pd, INT64_MIN)
#define abs_d(x) ((vd)((vmd)(x) & INT64_MAX))
#if VECTOR_BYTES != 32
#define select_d(mask, a, b) ((vd)(((vmd)(a) & (mask)) | ((vmd)(b) & ~(mask))))
#endif

#endif

#define PARTS_f 1
#define WIDTH(kind) (LANES / PARTS_##kind)
#define EACH(i, count) UNROLL(16) for (int i = 0; i < count; i++)

/* LANES_kind lists a value for each lane of one vector. PART_kind takes its mask from float64's. */
#define LIST_2(value, i) value(i), value(i + 1)
#define LIST_4(value, i) LIST_2(value, i), LIST_2(value, i + 2)
#define LIST_8(value, i) LIST_4(value, i), LIST_4(value, i + 4)
#if VECTOR_BYTES == 64
#define LANES_d(value) LIST_8(value, 0)
#define TWICE_AS_MANY(value) LIST_8(value, 0), LIST_8(value, 8)
#elif VECTOR_BYTES == 32
#define LANES_d(value) LIST_4(value, 0)
#define TWICE_AS_MANY(value) LIST_8(value, 0)
#elif VECTOR_BYTES == 16
#define LANES_d(value) LIST_2(value, 0)
#define TWICE_AS_MANY(value) LIST_4(value, 0)
#else
#define LANES_d(value) value(0)
#endif
#define PART_d(masks, part) masks[part]
#if PARTS_d == 2
#define LANES_f TWICE_AS_MANY
#define PART_f(masks, part) narrow_mf(masks[0], masks[1])
#else
#define LANES_f LANES_d
#define PART_f(masks, part) narrow_mf(masks[0])
#endif

#if VECTOR_BYTES == 0
#define splat_f(x) ((float)(x))
#define splat_d(x) ((double)(x))
#define splat_mf(x) (-(vmf)(x))
#define splat_md(x) (-(vmd)(x))
#else /* Subtracting zero keeps the sign of a negative zero. */
#define splat_f(x) ((float)(x) - (vf){0})
#define splat_d(x) ((double)(x) - (vd){0})
#define splat_mf(x) ((vmf){0} - (int)(x))
#define splat_md(x) ((vmd){0} - (int)(x))
#endif

/* Functions of the C library, lane by lane or from a library for vectors. */
#define BY_LANE(kind, name, parameters, value) \
    INLINE v##kind name##_##kind parameters { \
        v##kind result; \
        for (int i = 0; i < WIDTH(kind); i++) LANE(kind, result) = value; \
        return result; \
    }
#define LANE(kind, x) ((scalar_##kind *)&x)[i]
#define SCALAR_1(kind, name, symbol) BY_LANE(kind, name, (v##kind x), symbol(LANE(kind, x)))
#define SCALAR_2(kind, name, symbol) \
    BY_LANE(kind, name, (v##kind x, v##kind y), symbol(LANE(kind, x), LANE(kind, y)))
#define VECTOR_1(kind, name, symbol) \
    extern v##kind name##_##kind(v##kind) __asm__(#symbol) __attribute__((const));
#define VECTOR_2(kind, name, symbol) \
    extern v##kind name##_##kind(v##kind, v##kind) __asm__(#symbol) __attribute__((const));

/* `larger` is a > b ? a : b and `smaller` is a < b ? a : b, also for NaN. */
#ifdef HAS_FMA
#define SCALAR_FMA(suffix, a, b, c) fma##suffix(a, b, c)
#else
#define SCALAR_FMA(suffix, a, b, c) ((a) * (b) + (c))
#endif
#define LANE_BY_LANE(kind, suffix) \
    BY_LANE(kind, fma, (v##kind a, v##kind b, v##kind c), \
            SCALAR_FMA(suffix, LANE(kind, a), LANE(kind, b), LANE(kind, c))) \
    INLINE v##kind larger_##kind(v##kind a, v##kind b) { \
        return select_##kind(MASK(m##kind, a > b), a, b); \
    } \
    INLINE v##kind smaller_##kind(v##kind a, v##kind b) { \
        return select_##kind(MASK(m##kind, a < b), a, b); \
    } \
    SCALAR_1(kind, sqrt, sqrt##suffix) \
    SCALAR_1(kind, floor, floor##suffix) \
    SCALAR_1(kind, ceil, ceil##suffix) \
    SCALAR_1(kind, trunc, trunc##suffix) \
    SCALAR_1(kind, round, nearbyint##suffix)

#if VECTOR_BYTES >= 32

/* These avoid <immintrin.h>, which would take half of the time of compiling a kernel. */
#if VECTOR_BYTES == 64
typedef long long quadwords __attribute__((vector_size(64)));
INLINE unsigned bits_of(vmd mask) { return __builtin_ia32_cvtq2mask512((quadwords)mask); }
#define FUSED(suffix, a, b, c) __builtin_ia32_vfmadd##suffix##512_mask(a, b, c, -1, 4)
#define ROUND "vrndscale"
#else
INLINE unsigned bits_of(vmd mask) { return __builtin_ia32_movmskpd256((vd)mask); }
#define FUSED(suffix, a, b, c) __builtin_ia32_vfmadd##suffix##256(a, b, c)
#define ROUND "vround"
#endif
#ifdef __clang__
#if __has_builtin(__builtin_elementwise_fma)
#undef FUSED
#define FUSED(suffix, a, b, c) __builtin_elementwise_fma(a, b, c)
#endif
#endif

#define UNARY(kind, name, instruction) \
    INLINE v##kind name##_##kind(v##kind x) { \
        __asm__(instruction " %1, %0" : "=v"(x) : "v"(x)); \
        return x; \
    }
#define BINARY(kind, name, instruction) \
    INLINE v##kind name##_##kind(v##kind a, v##kind b) { \
        __asm__(instruction " %2, %1, %0" : "=v"(a) : "v"(a), "v" OR_MEMORY(b)); \
        return a; \
    }
#define INSTRUCTIONS(kind, suffix) \
    INLINE v##kind fma_##kind(v##kind a, v##kind b, v##kind c) { return FUSED(suffix, a, b, c); } \
    BINARY(kind, larger, "vmax" #suffix) \
    BINARY(kind, smaller, "vmin" #suffix) \
    UNARY(kind, sqrt, "vsqrt" #suffix) \
    UNARY(kind, round, ROUND #suffix " $8,") \
    UNARY(kind, floor, ROUND #suffix " $9,") \
    UNARY(kind, ceil, ROUND #suffix " $10,") \
    UNARY(kind, trunc, ROUND #suffix " $11,")
#if PARTS_d == 2
INSTRUCTIONS(f, ps)
#else
LANE_BY_LANE(f, f)
#endif
INSTRUCTIONS(d, pd)
#define fma_d(a, b, c) FUSED(pd, a, b, c)

#elif VECTOR_BYTES

INLINE unsigned bits_of(vmd mask) { return (mask[0] & 1) | (mask[1] & 2); }
LANE_BY_LANE(f, f)
LANE_BY_LANE(d, )

#else

LANE_BY_LANE(f, f)
LANE_BY_LANE(d, )
#define fma_f(a, b, c) SCALAR_FMA(f, a, b, c)
#define fma_d(a, b, c) SCALAR_FMA(, a, b, c)

#endif

INLINE int any_d(vmd mask) { return bits_of(mask) != 0; }
INLINE int any_f(vmf mask) { return any_d(widen_md(mask, 0) | widen_md(mask, PARTS_d - 1)); }

/* The same bits as another type. */
#define CAST(to, from, x) to##_from_##from(x)
#define CASTS(to, from) \
    INLINE v##to to##_from_##from(v##from x) { \
        v##to result; \
        memcpy(&result, &x, sizeof result); \
        return result; \
    }
CASTS(f, uf) CASTS(uf, f) CASTS(d, ud) CASTS(ud, d) CASTS(md, d)

/* For whole numbers from 0 to 2^52. */
INLINE vmd as_integers(vd x) { return CAST(md, d, x + 0x1p52) & ((1LL << 52) - 1); }
