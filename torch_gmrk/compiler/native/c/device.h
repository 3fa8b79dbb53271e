/* What a kernel for CUDA needs in place of `host.h` and `tape.h`. NVRTC has no standard headers, and
   is told that functions without a qualifier run on the device. */

#define int8_t signed char
#define uint8_t unsigned char
#define int32_t int
#define uint32_t unsigned
#define int64_t long long
#define uint64_t unsigned long long
#ifndef INFINITY
#define INFINITY __longlong_as_double(0x7ff0000000000000LL)
#define NAN __longlong_as_double(0x7ff8000000000000LL)
#define M_LN2 0.693147180559945309417
#endif

#define restrict __restrict__
#define INLINE static __forceinline__
#define OUTLINE static __noinline__
#define PURE
#define UNROLL(count)
#define APART
#define HAS_FMA 1
#define LOWEST_BIT(bits) 0 /* a block has one lane */
#define ACCUMULATE(sum, value) atomicAdd(&(sum), (double)(value))

/* One member's stack of words. Those of neighbouring members are side by side. What does not fit is
   only counted, so that the launch can be repeated with enough room. */
typedef struct {
    uint32_t *words;
    int64_t stride, size, capacity;
} Tape;
typedef Tape Reader;
typedef void Arena;

INLINE int push(Arena *arena, Tape *tape, const void *values, int size) {
    const int count = size / 4;
    for (int i = 0; i < count && tape->size + count <= tape->capacity; i++)
        memcpy(tape->words + (tape->size + i) * tape->stride, (const char *)values + 4 * i, 4);
    tape->size += count;
    return 1;
}

/* Returns zero, and reads zeros, if no such values were pushed. */
INLINE int pop(Reader *reader, void *values, int size) {
    const int count = size / 4;
    if (reader->size < count || reader->size > reader->capacity) return memset(values, 0, size), 0;
    reader->size -= count;
    for (int i = 0; i < count; i++)
        memcpy((char *)values + 4 * i, reader->words + (reader->size + i) * reader->stride, 4);
    return 1;
}
