/* The loop over one run's steps. It follows `prologue`, `body`, `forget`, `copy` and `add`.
 *
 * A tile belongs to one block of THREADS threads, and holds each of its numbers for LANES runs side
 * by side. Either each thread has a lane to itself, or there is one lane, which they all share. */

/* Each pointer to tiles is an array [slots, gridDim.x]. All that is written starts as zeros. */
struct call {
    workspace_tile *workspace;
    carried_tile *carried;         /* step t lies between the slots t and t + 1, cyclically */
    const restored_tile *restored; /* this and the next two have a slot for each step */
    const fed_tile *fed;
    emitted_tile *emitted;
    decisions_tile *decisions;
    terms_tile *terms;
    sums_tile *sums;
    const void *const *externs;
    const i64 *lengths; /* each run's number of steps in this call */
    i64 runs, steps, carried_slots, decisions_slots;
    i64 backward;        /* if not 0, time runs from the last step to the first */
    i64 first, truncate; /* going backward, nothing is carried past a multiple of truncate */
};

extern "C" __global__ void __launch_bounds__(THREADS) sequence(const struct call call) {
    const i64 tile = blockIdx.x, tiles = gridDim.x;
    const i32 lane = threadIdx.x;
    const i64 run = tile * LANES + lane % LANES;
    if (run >= call.runs) return;
    const i64 length = call.lengths[run];
    workspace_tile *w = call.workspace + tile;
    terms_tile *terms = call.terms + tile;
    const void *const *externs = call.externs;

    prologue(w, 0, 0, 0, 0, 0, 0, 0, externs, lane);
    if (call.backward && !length) forget(call.carried + tile, lane);
    for (i64 count = 0; count < length; count++) {
        const i64 step = call.backward ? length - 1 - count : count, slot = step * tiles + tile;
        carried_tile *before = call.carried + step % call.carried_slots * tiles + tile;
        carried_tile *after = call.carried + (step + 1) % call.carried_slots * tiles + tile;
        carried_tile *in = call.backward ? after : before, *out = call.backward ? before : after;
        const bool cut = call.truncate && (call.first + step + 1) % call.truncate == 0;
        if (call.backward && step + 1 < call.steps && (cut || !count)) forget(in, lane);
        WAIT();
        const restored_tile *restored = call.backward ? call.restored + slot : 0;
        decisions_tile *decisions = call.decisions + step % call.decisions_slots * tiles + tile;
        body(w, in, out, restored, call.fed + slot, call.emitted + slot, decisions, terms, externs,
            lane);
        add(call.sums + tile, terms, lane);
    }
    /* A run that has ended early hands on its last belief, where the others leave theirs. */
    const i64 own = length % call.carried_slots, common = call.steps % call.carried_slots;
    if (!call.backward && own != common)
        copy(call.carried + common * tiles + tile, call.carried + own * tiles + tile, lane);
}
