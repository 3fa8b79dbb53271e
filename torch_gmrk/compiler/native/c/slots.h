/* How a block reads the kernel's arguments, and adds to their gradients. */

#define SLOTS (SHARED_f + SHARED_d + OWN_f + OWN_d)

static double read_slot(const Request *request, const Slot *slot, int64_t member) {
    const Argument *argument = &request->arguments[slot->argument];
    const int64_t i = slot->offset + slot->stride * member;
    return argument->is_double ? ((const double *)argument->data)[i]
                               : ((const float *)argument->data)[i];
}

static void add_to_slot(const Block *b, const Slot *slot, int64_t member, double value) {
    const int64_t start = b->request->arguments[slot->argument].gradient;
    if (start >= 0) ACCUMULATE(b->gradients[start + slot->offset + slot->stride * member], value);
}

/* The first and the last member bound the offsets of all. */
static int slot_is_inside(const Request *request, const Slot *slot) {
    if (slot->argument < 0 || slot->argument >= ARGUMENTS) return 0;
    const int64_t size = request->arguments[slot->argument].size;
    const int64_t last = slot->offset + slot->stride * (request->members - 1);
    return slot->offset >= 0 && slot->offset < size && last >= 0 && last < size;
}

/* Gives the block the members from `first` on, with their own slots. */
static void enter_members(Block *b, const Request *request, int64_t first) {
    b->request = request, b->first = first;
    b->count = request->members - first < LANES ? request->members - first : LANES;
    const Slot *own = request->slots + SHARED_f + SHARED_d;
    for (int lane = 0; lane < LANES; lane++) {
        const int64_t member = member_in(b, lane);
        ((int64_t *)b->valid)[lane] = -(lane < b->count);
        ((double *)b->member)[lane] = member;
        for (int i = 0; i < OWN_f; i++) ((float *)b->own_f[i])[lane] = read_slot(request, own + i, member);
        for (int i = 0; i < OWN_d; i++)
            ((double *)b->own_d[i])[lane] = read_slot(request, own + OWN_f + i, member);
    }
    if (GRADIENTS) {
        memset(b->own_sums_f, 0, sizeof b->own_sums_f);
        memset(b->own_sums_d, 0, sizeof b->own_sums_d);
    }
}

static void add_own_gradients(const Block *b) {
    const Slot *own = b->request->slots + SHARED_f + SHARED_d;
    for (int lane = 0; lane < b->count; lane++) {
        for (int i = 0; i < OWN_f; i++)
            add_to_slot(b, own + i, b->first + lane, ((const float *)b->own_sums_f[i])[lane]);
        for (int i = 0; i < OWN_d; i++)
            add_to_slot(b, own + OWN_f + i, b->first + lane, ((const double *)b->own_sums_d[i])[lane]);
    }
}

/* It runs after each block, since a sum in float32 over a large batch would lose digits. */
static void move_shared_gradients(const Block *b) {
    for (int i = 0; i < SHARED_f; i++) {
        double sum = b->sums->totals_f[i];
        EACH(lane, WIDTH(f)) sum += ((const float *)&b->sums->lanes_f[i])[lane];
        add_to_slot(b, b->request->slots + i, 0, sum);
    }
    for (int i = 0; i < SHARED_d; i++) {
        double sum = b->sums->totals_d[i];
        EACH(lane, WIDTH(d)) sum += ((const double *)&b->sums->lanes_d[i])[lane];
        add_to_slot(b, b->request->slots + SHARED_f + i, 0, sum);
    }
    memset(b->sums, 0, sizeof(Sums));
}
