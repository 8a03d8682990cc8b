/* Threads that share one run. Its leader takes the steps, and offers the parts of each long loop.
 *
 * The leader waits only for parts that another thread has begun. So it does not matter how many
 * helpers there are, or when they come. */

#ifdef _WIN32
__declspec(dllimport) int SwitchToThread(void);
#define YIELD SwitchToThread
#else
int sched_yield(void);
#define YIELD sched_yield
#endif
#define SPINS 4000
#define LINE __attribute__((aligned(64)))
#define READ(x) __atomic_load_n(&(x), __ATOMIC_ACQUIRE)
#define PUBLISH(x, value) __atomic_store_n(&(x), value, __ATOMIC_RELEASE)

/* The parts are dealt into a pile for each thread, which so meets the same particles in each loop.
 * One that has finished its own pile takes from the others. */
struct team {
    i64 round LINE, has_ended;
    i64 done LINE;
    part_function *function LINE; /* this line may be read only by who holds a part */
    char *w, *in, *out, **externs;
    i64 parts;
    struct { i64 left LINE; } piles[PARTS];
};
_Static_assert(sizeof(struct team) == 64 * (3 + PARTS), "kernel.py makes room for the teams");

/* It lies just before the leader's workspace. */
struct seat {
    struct team *team;
    i64 piles, rank;
};

static void take_parts(struct seat seat) {
    struct team *team = seat.team;
    i64 taken = 0;
    for (i64 k = 0; k < seat.piles; k++) {
        i64 pile = (seat.rank + k) % seat.piles, left;
        while (READ(team->piles[pile].left) > 0 &&
               (left = __atomic_fetch_sub(&team->piles[pile].left, 1, __ATOMIC_ACQUIRE)) > 0) {
            i64 part = (pile + 1) * team->parts / seat.piles - left;
            team->function(team->w, team->in, team->out, team->externs, part, team->parts);
            taken++;
        }
    }
    if (taken) __atomic_fetch_add(&team->done, taken, __ATOMIC_RELEASE);
}

HIDDEN void share(part_function *function, i64 parts, char *w, char *in, char *out, char **externs) {
    struct seat seat = ((struct seat *)w)[-1];
    struct team *team = seat.team;
    if (parts == EACH_THREAD) parts = seat.piles;
    if (!team || parts == 1) {
        for (i64 part = 0; part < parts; part++) function(w, in, out, externs, part, parts);
        return;
    }
    team->function = function, team->parts = parts, team->done = 0;
    team->w = w, team->in = in, team->out = out, team->externs = externs;
    for (i64 k = 0; k < seat.piles; k++)
        PUBLISH(team->piles[k].left, (k + 1) * parts / seat.piles - k * parts / seat.piles);
    __atomic_fetch_add(&team->round, 1, __ATOMIC_RELEASE);
    take_parts(seat);
    for (i64 spins = 0; READ(team->done) < parts; spins++)
        if (spins > SPINS) YIELD();
}

static void help(struct seat seat) {
    for (i64 seen = 0, spins = 0; !READ(seat.team->has_ended); spins++) {
        i64 round = READ(seat.team->round);
        if (round != seen) seen = round, spins = 0, take_parts(seat);
        else if (spins > SPINS) YIELD();
    }
}

/* The first threads to come lead a run each. The others help them, as do those that have ended. */
static void work_in_teams(struct call *call, void (*lead)(struct call *, const void *, size_t)) {
    struct team *teams = (struct team *)(intptr_t)call->teams;
    struct seat seat = {0, 1, 0};
    if (!teams) {
        lead(call, &seat, sizeof seat);
        return;
    }
    i64 rank = __atomic_fetch_add(&call->arrived, 1, __ATOMIC_RELAXED);
    i64 leaders = call->runs < call->threads ? call->runs : call->threads;
    seat.piles = call->threads / leaders < PARTS ? call->threads / leaders : PARTS;
    seat.rank = rank / leaders;
    if (rank < leaders) {
        seat.team = teams + rank;
        lead(call, &seat, sizeof seat);
        PUBLISH(seat.team->has_ended, 1);
    }
    for (i64 k = 0; k < leaders; k++) {
        seat.team = teams + (rank + k) % leaders;
        if (seat.team - teams < READ(call->arrived)) help(seat);
    }
}
