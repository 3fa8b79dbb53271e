/* A stack for each block, which one kernel pushes onto and another pops any number of times.

   A stack is a chain of chunks. Each worker cuts its chunks from slabs of growing size, since
   threads that fault in small pages one by one wait for each other. */

#include <stdlib.h>
#include <sys/mman.h>

#define CHUNK_BYTES 2048
#define HEADER_BYTES 64 /* of a chunk or a slab; it keeps the vectors behind it aligned */
#define HUGE_PAGE (2 << 20)
#define LARGEST_SLAB (8 * HUGE_PAGE)

typedef struct Chunk {
    struct Chunk *earlier;
    size_t size, capacity; /* with the header */
} Chunk;

typedef struct {
    Chunk *last;
    void *slabs; /* those that were allocated for this stack; each starts with the next's address */
} Tape;

typedef struct {
    char *free;
    size_t left, slab_size;
} Arena;

typedef struct {
    const Chunk *chunk;
    size_t position;
} Reader;

static int add_slab(Arena *arena, Tape *tape, size_t wanted) {
    size_t size = arena->slab_size ? 2 * arena->slab_size : 16 * CHUNK_BYTES;
    if (size > LARGEST_SLAB) size = LARGEST_SLAB;
    while (size < wanted + HEADER_BYTES) size *= 2;
    void *slab;
    if (posix_memalign(&slab, size < HUGE_PAGE ? HEADER_BYTES : HUGE_PAGE, size)) return 0;
#ifdef MADV_HUGEPAGE
    if (size >= HUGE_PAGE) madvise(slab, size, MADV_HUGEPAGE);
#endif
    *(void **)slab = tape->slabs, tape->slabs = slab;
    *arena = (Arena){(char *)slab + HEADER_BYTES, size - HEADER_BYTES, size};
    return 1;
}

OUTLINE int add_chunk(Arena *arena, Tape *tape, size_t size) {
    const size_t capacity = (4 * size / CHUNK_BYTES + 1) * CHUNK_BYTES + HEADER_BYTES;
    if (arena->left < capacity && !add_slab(arena, tape, capacity)) return 0;
    Chunk *chunk = (Chunk *)arena->free;
    *chunk = (Chunk){tape->last, HEADER_BYTES, capacity};
    tape->last = chunk, arena->free += capacity, arena->left -= capacity;
    return 1;
}

/* Returns zero if there is not enough memory. */
INLINE int push(Arena *arena, Tape *tape, const void *values, size_t size) {
    const int fits = tape->last && tape->last->size + size <= tape->last->capacity;
    if (!fits && !add_chunk(arena, tape, size)) return 0;
    memcpy((char *)tape->last + tape->last->size, values, size);
    tape->last->size += size;
    return 1;
}

INLINE Reader reader_at(const Chunk *chunk) { return (Reader){chunk, chunk ? chunk->size : 0}; }

/* Returns zero, and reads zeros, if no such values were pushed. */
INLINE int pop(Reader *reader, void *values, size_t size) {
    if (reader->position == HEADER_BYTES) *reader = reader_at(reader->chunk->earlier);
    if (reader->position < HEADER_BYTES + size) return memset(values, 0, size), 0;
    memcpy(values, (const char *)reader->chunk + (reader->position -= size), size);
    return 1;
}

void free_tapes(const Tape *tapes, int64_t count) {
    for (int64_t i = 0; i < count; i++)
        for (void *slab = tapes[i].slabs, *next; slab; slab = next) next = *(void **)slab, free(slab);
}
