/* The two entry points of a CUDA kernel. `prepare` runs first, and then `solve` with one member in
   each thread. The printer has defined Frame and `run`. */

/* All fields are eight bytes wide, and cuda.py fills them in this order. */
typedef struct {
    float *shared_f;
    double *shared_d;
    int *status;
    uint32_t *tape_words;
    int64_t *tape_sizes, tape_capacity;
    Request request;
} Launch;

INLINE int64_t thread_number(void) { return (int64_t)blockIdx.x * blockDim.x + threadIdx.x; }

/* Thread i checks slot i, and reads it if it is a shared one. */
extern "C" __global__ void prepare(const Launch *launch) {
    const Request *request = &launch->request;
    const int64_t i = thread_number();
    if (i >= SLOTS) return;
    if (!slot_is_inside(request, request->slots + i)) atomicMax(launch->status, BAD_INDEX);
    else if (i < SHARED_f) launch->shared_f[i] = read_slot(request, request->slots + i, 0);
    else if (i < SHARED_f + SHARED_d) launch->shared_d[i - SHARED_f] = read_slot(request, request->slots + i, 0);
}

extern "C" __global__ void solve(const Launch *launch) {
    const Request *request = &launch->request;
    const int64_t member = thread_number();
    if (member >= request->members || *launch->status != FINISHED) return;
    Frame frame;
    Sums sums;
    Tape tape = {0, request->members, 0, launch->tape_capacity};
    if (launch->tape_sizes) tape.words = launch->tape_words + member, tape.size = launch->tape_sizes[member];
    memset(&frame, 0, sizeof frame);
    memset(&sums, 0, sizeof sums);
    Block *b = &frame.block;
    b->shared_f = launch->shared_f, b->shared_d = launch->shared_d;
    b->sums = &sums, b->gradients = request->gradients, b->tape = &tape, b->reader = tape;
    enter_members(b, request, member);
    run(&frame);
    if (GRADIENTS) add_own_gradients(b), move_shared_gradients(b);
    if (launch->tape_sizes) launch->tape_sizes[member] = tape.size;
    if (b->failure) atomicMax(launch->status, b->failure);
}
