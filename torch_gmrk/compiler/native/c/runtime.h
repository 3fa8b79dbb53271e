/* Runs a kernel's blocks on threads, for a limited time in each call of `advance`.

   The printer has defined Frame, which starts with a Block, and `run`, which can resume a frame.
   Each worker has its own sums of gradients, over the same blocks in every launch, so no result
   depends on timing. */

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <time.h>

#define SOLO_SECONDS 1e-4 /* a job that is shorter is not worth a thread */
#define ROUND_SECONDS 2e-5 /* nor is a round of pooling that is shorter than this */
#define LONGEST_RUN 64 /* blocks in a row for one worker, which then rarely shares a cache line */
#define STACK_BYTES (8 << 20)

typedef struct Job Job;

typedef struct APART {
    Sums sums;
    Job *job;
    Arena arena;
    int64_t number, next, finished; /* its own, that of its next block, and a count of blocks */
    int is_running;
    pthread_t thread;
} Worker;

struct Job {
    Request request;
    float shared_f[SHARED_f + 1];
    double shared_d[SHARED_d + 1], pooled[POOLED + 1], deadline;
    int64_t blocks, run_length, rounds, team;
    Worker *workers;
    Frame *frames; /* one for each worker or, with pooling, for each block */
    int has_begun, wants_threads, is_leaving;
    atomic_int status, arrived, generation, team_is_known;
    atomic_llong later_runs; /* those handed out after each worker's first */
};

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void *zeroed(size_t size) {
    void *data = NULL;
    return posix_memalign(&data, 128, size) ? NULL : memset(data, 0, size);
}

static void enter(Block *b, Worker *worker, int64_t number) {
    Job *job = worker->job;
    const Request *request = &job->request;
    b->shared_f = job->shared_f, b->shared_d = job->shared_d, b->pooled = job->pooled;
    b->sums = &worker->sums;
    if (GRADIENTS) b->gradients = request->gradients + worker->number * request->gradient_size;
    b->resume = b->turns = 0, b->progress = 0;
    b->arena = &worker->arena;
    if (request->tapes) b->tape = &request->tapes[number], b->reader = reader_at(b->tape->last);
    enter_members(b, request, number * LANES);
}

/* Returns the first block of a worker's next run. Sums of gradients need a fixed division. */
static int64_t next_run(const Worker *worker) {
    Job *job = worker->job;
    if (GRADIENTS) return worker->next + (job->request.workers - 1) * job->run_length;
    return job->run_length * (job->request.workers + job->later_runs++);
}

/* Blocks that never meet: each runs to its end. */
static void run_apart(Worker *worker) {
    Job *job = worker->job;
    Frame *frame = &job->frames[worker->number];
    while (worker->next < job->blocks && job->status == PAUSED) {
        if (!worker->is_running) enter(&frame->block, worker, worker->next);
        worker->is_running = !frame->block.failure && run(frame) != FINISHED;
        if (frame->block.failure) job->status = frame->block.failure;
        if (!worker->is_running) {
            worker->finished++;
            if (++worker->next % job->run_length == 0) worker->next = next_run(worker);
            if (GRADIENTS) add_own_gradients(&frame->block), move_shared_gradients(&frame->block);
        }
        if (now() > job->deadline) return;
    }
}

static void pool(Job *job, int status) {
    const Block *first = &job->frames[0].block;
    for (int j = 0; j < first->pool_size && status == POOLING; j++) {
        double value = first->partial[j];
        for (int64_t i = 1; i < job->blocks; i++)
            value = combined(value, job->frames[i].block.partial[j], first->pools_maxima);
        job->pooled[j] = value;
    }
    if (status == FINISHED && job->status == PAUSED) job->status = FINISHED;
    job->is_leaving = job->status != PAUSED || now() > job->deadline;
    job->rounds++;
}

/* Blocks that pool values take the same branches. In a round each runs up to its next pooling, and
   the last thread to get there combines their values, in the order of the blocks. */
static void run_together(Worker *worker) {
    Job *job = worker->job;
    while (!job->team_is_known) sched_yield();
    const int64_t first = job->blocks * worker->number / job->team;
    const int64_t end = job->blocks * (worker->number + 1) / job->team;
    do {
        int status = FINISHED;
        for (Frame *frame = job->frames + first; frame < job->frames + end; frame++) {
            frame->block.arena = &worker->arena;
            if (!frame->block.failure) status = run(frame);
            if (frame->block.failure) job->status = frame->block.failure;
        }
        const int generation = job->generation;
        if (++job->arrived == job->team) {
            pool(job, status);
            job->arrived = 0;
            job->generation++;
        }
        for (int spins = 0; job->generation == generation; spins++)
            if (spins > 2000) sched_yield();
    } while (!job->is_leaving);
}

static void *work(void *worker) {
    (POOLED ? run_together : run_apart)(worker);
    return NULL;
}

/* A worker that cannot get a thread is left out of a team, or else runs on the caller's. */
static void run_for(Job *job, double seconds, int with_threads) {
    const int64_t count = job->request.workers;
    pthread_attr_t attributes;
    job->deadline = now() + seconds, job->team = 1, job->team_is_known = 0;
    if (with_threads && !pthread_attr_init(&attributes)) {
        pthread_attr_setstacksize(&attributes, STACK_BYTES);
        for (Worker *w = job->workers + 1; w < job->workers + count; w++, job->team++)
            if (pthread_create(&w->thread, &attributes, work, w)) break;
        pthread_attr_destroy(&attributes);
    }
    job->team_is_known = 1;
    work(job->workers);
    for (int64_t i = job->team; i < count && !POOLED && now() < job->deadline; i++)
        work(job->workers + i);
    for (int64_t i = 1; i < job->team; i++) pthread_join(job->workers[i].thread, NULL);
    int64_t unfinished = 0;
    for (int64_t i = 0; i < count; i++) unfinished += job->workers[i].next < job->blocks;
    if (!POOLED && !unfinished && job->status == PAUSED) job->status = FINISHED;
}

/* Returns PAUSED if there is more to do. */
int advance(Job *job, double seconds) {
    if (!job->has_begun && job->request.workers > 1) {
        const double start = now();
        run_for(job, SOLO_SECONDS, 0);
        job->wants_threads = !POOLED || now() - start > ROUND_SECONDS * job->rounds;
    }
    job->has_begun = 1;
    if (job->status == PAUSED) run_for(job, seconds, job->wants_threads);
    return job->status;
}

/* Returns the share of the work that is done. */
double progress(const Job *job) {
    if (POOLED) return job->frames[0].block.progress;
    double done = 0;
    for (const Worker *w = job->workers; w < job->workers + job->request.workers; w++)
        done += w->finished + w->is_running * job->frames[w->number].block.progress;
    return done / job->blocks;
}

void finish(Job *job) {
    free(job->workers);
    free(job->frames);
    free(job);
}

/* Returns NULL if there is not enough memory. There must be no more workers than blocks. */
Job *start(const Request *request) {
    Job *job = zeroed(sizeof(Job));
    if (!job) return NULL;
    job->request = *request, job->blocks = (request->members + LANES - 1) / LANES;
    job->workers = zeroed(request->workers * sizeof(Worker));
    job->frames = zeroed((POOLED ? job->blocks : request->workers) * sizeof(Frame));
    if (!job->workers || !job->frames) return finish(job), NULL;
    job->status = PAUSED;
    for (int i = 0; i < SLOTS; i++)
        if (!slot_is_inside(request, request->slots + i)) job->status = BAD_INDEX;
    job->run_length = 1 + job->blocks / request->workers / 32;
    if (job->run_length > LONGEST_RUN) job->run_length = LONGEST_RUN;
    for (int64_t i = 0; i < request->workers; i++)
        job->workers[i].job = job, job->workers[i].number = i, job->workers[i].next = i * job->run_length;
    if (job->status != PAUSED) return job;
    for (int i = 0; i < SHARED_f; i++) job->shared_f[i] = read_slot(request, request->slots + i, 0);
    for (int i = 0; i < SHARED_d; i++)
        job->shared_d[i] = read_slot(request, request->slots + SHARED_f + i, 0);
    for (int64_t i = 0; i < job->blocks && POOLED; i++) enter(&job->frames[i].block, job->workers, i);
    return job;
}
