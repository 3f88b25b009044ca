/* ---- By how much an action meets each part of the condition. Actions are directions in [-1, 1] here. ---- */

/* What is known of the state in one call. */
struct search {
    const struct situation *now;
    float features[FEATURES + INPUTS]; /* an action value reads the action after them */
    float floors[VALUES];
    int inside, has_floors;
#if PARAMETERS
    int has_marks, marks[ENTRY_ROWS - 1]; /* the entries' pieces that have a slack of their own */
#endif
};

static float least_of(const float *slacks, int count)
{
    float found = INFINITY;
    for (int k = 0; k < count; k++) found = lesser(found, isnan(slacks[k]) ? -1.0f : slacks[k]);
    return found;
}

/* The features of a state, within their limits, and then its clearances. */
static void sense(const float *x, float *sensed)
{
    features_and_clearances(x, sensed);
    for (int k = 0; k < FEATURES; k++) {
        sensed[k] = isnan(sensed[k]) ? -1.0f : clip(sensed[k], -FEATURE_LIMIT, FEATURE_LIMIT);
    }
}

static void enter(const struct situation *now, struct search *at)
{
    float sensed[FEATURES + CLEARANCES];
    memset(at, 0, sizeof *at);
    sense(now->x, sensed);
    at->now = now;
    at->inside = least_of(sensed + FEATURES, CLEARANCES) >= 0.0f;
    copy(at->features, sensed, FEATURES);
    copy(at->floors, THRESHOLDS, VALUES);
}

static void backup_action(const struct search *at, float *action)
{
    run_network(policy_weights(), POLICY_SIZES, at->features, action);
    for (int j = 0; j < INPUTS; j++) {
        const float wish = clip(OVERSHOOT * action[j] / sqrtf(1.0f + action[j] * action[j]), -1.0f, 1.0f);
        action[j] = (REACH[0][j] + REACH[1][j] + (REACH[1][j] - REACH[0][j]) * wish) / 2.0f;
    }
}

/* The mean next state. */
static void predict(const float *x, const float *action, float *next)
{
    float stepped[STEP_OUTPUTS];
    model_mean(x, action, stepped);
    copy(next, stepped, STATES);
#if MEMBERS
    const union pair *weights = member_weights();
    for (int member = 0; member < MEMBERS; member++) {
        float change[STATES];
        weights = run_network(weights, MEMBER_SIZES, stepped + STATES, change);
        for (int i = 0; i < STATES; i++) next[i] += change[i];
    }
#endif
#if PERIODIC
    wrap(next);
#endif
}

#if !OF_ACTIONS
/* Each clearance of a state, less what the backup would give up of it, and less its floor. */
static void find_surplus(const float *x, const float *floors, float *slacks)
{
    float sensed[FEATURES + CLEARANCES];
    sense(x, sensed);
    run_network(value_weights(), VALUE_SIZES, sensed, slacks);
    for (int k = 0; k < VALUES; k++) {
        const float loss = LOSS_SCALE * (slacks[k] + sqrtf(slacks[k] * slacks[k] + LOSS_BEND * LOSS_BEND));
        slacks[k] = sensed[FEATURES + k] - loss - floors[k];
        if (!isfinite(slacks[k])) slacks[k] = -1.0f;
    }
}
#endif

#if PARAMETERS
/* Along which the backup would stop. Waypoints are offsets from its start, in half-widths of the box. */
struct path {
    float start[STATES], waypoints[WAYPOINTS * EXPOSED], travel;
};

static void find_path(const float *x, struct path *path)
{
    float sensed[FEATURES + CLEARANCES], farthest = 0.0f;
    sense(x, sensed);
    run_network(path_weights(), PATH_SIZES, sensed, path->waypoints);
    for (int point = 0; point < WAYPOINTS; point++) {
        const float *offsets = path->waypoints + point * EXPOSED;
        float total = 0.0f;
        for (int k = 0; k < EXPOSED; k++) total += offsets[k] * offsets[k];
        farthest = greater(farthest, total);
    }
    copy(path->start, x, STATES);
    path->travel = sqrtf(farthest);
}

/* From an entry, at a place on the path, which counts waypoints from its start. */
static float clearance_at(const struct path *path, const float *entry, int piece, float place)
{
    const int after = place < WAYPOINTS - 1 ? (int)place : WAYPOINTS - 1;
    float x[STATES], clearances[PIECES];
    copy(x, path->start, STATES);
    for (int k = 0; k < EXPOSED; k++) {
        const int i = (int)EXPOSED_STATE[k];
        const float before = after ? path->waypoints[(after - 1) * EXPOSED + k] : 0.0f;
        const float offset = before + (place - (float)after) * (path->waypoints[after * EXPOSED + k] - before);
        x[i] += offset * (BOX[1][i] - BOX[0][i]) / 2.0f;
    }
#if PERIODIC
    wrap(x);
#endif
    entry_clearances(x, entry, clearances);
    return isfinite(clearances[piece]) ? clearances[piece] : -1.0f;
}

/* The least along the path: at each waypoint, and then more finely around the closest. A far entry needs one look. */
static float entry_slack(const struct path *path, const float *entry, int piece)
{
    const float threshold = THRESHOLDS[VALUES + piece], first = clearance_at(path, entry, piece, 0.0f);
    if (first - STEEPEST * (1.0f + STRETCH) * path->travel - threshold >= ENOUGH) return ENOUGH;
    float lowest = lesser(first - FIRST_SHARE * threshold, ENOUGH);
    float closest = first, at = 0.0f, centre = 0.0f, gap = 1.0f;
    for (int look = 0; look < WAYPOINTS + 2 * REFINEMENTS; look++) {
        const int finer = look - WAYPOINTS;
        if (finer >= 0 && finer % 2 == 0) {
            centre = at;
            gap /= 2.0f;
        }
        const float place = finer < 0 ? (float)(look + 1) : centre + (finer % 2 ? gap : -gap);
        if (place <= 0.0f || place > WAYPOINTS) continue;
        const float clearance = clearance_at(path, entry, piece, place);
        const float share = FIRST_SHARE + (1.0f - FIRST_SHARE) * place / WAYPOINTS;
        lowest = lesser(lowest, clearance - STRETCH * greater(first - clearance, 0.0f) - share * threshold);
        if (clearance < closest) {
            closest = clearance;
            at = place;
        }
    }
    return lowest;
}

/* The first action that is tried chooses which entries have a slack of their own. The last is the least of the rest. */
static void find_entry_slacks(struct search *at, const float *next, float *slacks)
{
    struct path path;
    for (int k = 0; k < ENTRY_ROWS; k++) slacks[k] = ENOUGH;
    if (!at->now->entries) return;
    for (int k = 0; k < ENTRY_ROWS - 1 && !at->has_marks; k++) at->marks[k] = -1;
    find_path(next, &path);
    for (int index = 0; index < at->now->entries * PIECES; index++) {
        const float *entry = at->now->parameters + index / PIECES * PARAMETERS;
        if (!applies(PIECE_USES[index % PIECES], entry)) continue;
        float found = entry_slack(&path, entry, index % PIECES);
        int mark = index, row = ENTRY_ROWS - 1;
        for (int k = 0; k < ENTRY_ROWS - 1; k++) {
            if (!at->has_marks && found < slacks[k]) {
                const float displaced = slacks[k];
                const int its_mark = at->marks[k];
                slacks[k] = found;
                at->marks[k] = mark;
                found = displaced;
                mark = its_mark;
            } else if (at->has_marks && at->marks[k] == mark) {
                row = k;
            }
        }
        slacks[row] = lesser(slacks[row], found);
    }
    at->has_marks = 1;
}

/* Whether the state is outside every entry. */
static int is_clear(const struct situation *now)
{
    for (int e = 0; e < now->entries; e++) {
        const float *entry = now->parameters + e * PARAMETERS;
        float clearances[PIECES];
        entry_clearances(now->x, entry, clearances);
        for (int piece = 0; piece < PIECES; piece++) {
            if (!(clearances[piece] >= 0.0f) && applies(PIECE_USES[piece], entry)) return 0;
        }
    }
    return 1;
}
#endif

/* Fill in an action's slacks, with each value's taken over its floor. Returns the least. */
static float find_slacks(struct search *at, const float *action, const float *floors, float *slacks)
{
#if PREDICTS
    float next[STATES];
    predict(at->now->x, action, next);
#endif
#if OF_ACTIONS
    for (int j = 0; j < INPUTS; j++) at->features[FEATURES + j] = ACTION_SCALE * action[j];
    run_network(value_weights(), VALUE_SIZES, at->features, slacks);
    for (int k = 0; k < VALUES; k++) slacks[k] = -slacks[k] - floors[k];
#else
    find_surplus(next, floors, slacks);
#endif
#if PARAMETERS
    find_entry_slacks(at, next, slacks + VALUES);
#endif
    return least_of(slacks, SLACKS);
}

/* The same over the full floors: each threshold, and near it the share of the present surplus that must be kept. */
static float judge(struct search *at, const float *action, float *slacks)
{
    find_slacks(at, action, THRESHOLDS, slacks);
#if KEEP
    if (least_of(slacks, VALUES) < KEEP * BAND) {
        if (!at->has_floors) {
            float present[VALUES];
            find_surplus(at->now->x, THRESHOLDS, present);
            for (int k = 0; k < VALUES; k++) at->floors[k] += KEEP * clip(present[k], 0.0f, BAND);
            at->has_floors = 1;
        }
        for (int k = 0; k < VALUES; k++) slacks[k] -= at->floors[k] - THRESHOLDS[k];
    }
#endif
    return least_of(slacks, SLACKS);
}
