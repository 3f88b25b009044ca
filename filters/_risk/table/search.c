/* ---- The rule: allow the actions whose risk Q is within ALLOWANCE of the least ---- */

/* A step from one state. It is affine in its channels (1, phi), and measured in cells from a node near that state. */
struct motion {
    float x[STATES];
    int grid, node[STATES];
    float move[STATES][1 + CHANNELS];
#if TERMS
    float band_form[STATES][(1 + CHANNELS) * (2 + CHANNELS) / 2]; /* the squared half-width, as a quadratic form */
    float sway[STATES]; /* how far disturbances can move it */
#endif
};

/* The nodes on either side of a position, and the share of the way from one to the other. */
struct cell {
    int32_t below, above;
    float share;
};

#if TERMS
static void find_band_form(const float *features, const float *factor, float per_cell, float *band_form)
{
    float loads[1 + CHANNELS][TERMS];
    memset(loads, 0, sizeof loads);
    for (int term = 0; term < TERMS; term++) {
        for (int c = 0; c <= CHANNELS; c++) {
            const float feature = features[term * (1 + CHANNELS) + c] * per_cell;
            for (int k = 0; k < TERMS && feature != 0.0f; k++) loads[c][k] += feature * factor[term * TERMS + k];
        }
    }
    for (int c = 0; c <= CHANNELS; c++) {
        for (int d = 0; d <= c; d++) {
            float total = 0.0f;
            for (int k = 0; k < TERMS; k++) total += loads[c][k] * loads[d][k];
            *band_form++ = c == d ? total : 2.0f * total;
        }
    }
}
#endif

/* For the state in `step`, on the barrier's grid or the recovery's. */
static void find_motion(struct motion *step, int grid)
{
    float terms[STATES * ((1 + CHANNELS) * (1 + TERMS) + 1)];
    motion_terms(step->x, terms);
    step->grid = grid;
    for (int i = 0; i < STATES; i++) {
        const float per_cell = PER_CELL[grid][i];
        const float position = clip((step->x[i] - ORIGIN[grid][i]) * per_cell + ORIGIN_CELL[grid][i], -1e6f, 1e6f);
        for (int c = 0; c <= CHANNELS; c++) step->move[i][c] = terms[i * (1 + CHANNELS) + c] * per_cell;
        step->node[i] = (int)position;
        step->move[i][0] += position - (float)step->node[i];
#if TERMS
        if (grid != BARRIER) continue;
        const float *features = terms + (STATES + i * TERMS) * (1 + CHANNELS);
        find_band_form(features, posterior_factors() + i * TERMS * TERMS, per_cell, step->band_form[i]);
        step->sway[i] = terms[STATES * (1 + CHANNELS) * (1 + TERMS) + i] * per_cell;
#endif
    }
}

static struct cell locate(const struct motion *step, int i, float offset)
{
    const int32_t nodes = NODES[step->grid][i];
    struct cell found;
    offset = offset > -1e6f ? lesser(offset, 1e6f) : -1e6f;
    const int32_t whole = (int32_t)offset - (offset < 0.0f);
    found.below = step->node[i] + whole;
    found.share = offset - (float)whole;
#if PERIODIC
    if (WRAPS[i]) {
        found.below = (found.below % nodes + nodes) % nodes;
        found.above = (found.below + 1) % nodes;
        return found;
    }
#endif
    if (found.below < 0 || found.below > nodes - 2) {
        found.share = found.below < 0 ? 0.0f : 1.0f;
        found.below = found.below < 0 ? 0 : nodes - 2;
    }
    found.above = found.below + 1;
    return found;
}

/* The tables are stored in tiles of consecutive nodes, of which equal ones are kept once. */
static float node_value(int32_t node)
{
    return tile_values()[(uint32_t)tile_numbers()[(uint32_t)node / TILE] * TILE + (uint32_t)node % TILE];
}

static float between(float below, float above, float share, float *slope)
{
    *slope = above - below;
    return below + share * *slope;
}

/* Interpolate along the last axis, in the line that begins at a node. */
static float read_line(int32_t first, struct cell last, float *slope)
{
    return between(node_value(first + last.below), node_value(first + last.above), last.share, slope);
}

/* Interpolate along the last two axes. A line has so many nodes. */
static float read_plane(int32_t first, int32_t nodes, struct cell lines, struct cell last, float *slopes)
{
    float rises[2];
    const float below = read_line(first + lines.below * nodes, last, rises);
    const float above = read_line(first + lines.above * nodes, last, rises + 1);
    slopes[1] = rises[0] + lines.share * (rises[1] - rises[0]);
    return between(below, above, lines.share, slopes);
}

/* Linear interpolation, and its slope along each axis. */
static float read_table(const struct motion *step, const float *point, float *slopes)
{
    const int32_t first = FIRST_NODE[step->grid];
    const struct cell a = locate(step, 0, point[0]);
#if STATES == 1
    return read_line(first, a, slopes);
#endif
#if STATES == 2
    return read_plane(first, NODES[step->grid][1], a, locate(step, 1, point[1]), slopes);
#endif
#if STATES == 3
    const struct cell b = locate(step, 1, point[1]), c = locate(step, 2, point[2]);
    const int32_t line = NODES[step->grid][2], plane = NODES[step->grid][1] * line;
    float rises[2][2];
    const float below = read_plane(first + a.below * plane, line, b, c, rises[0]);
    const float above = read_plane(first + a.above * plane, line, b, c, rises[1]);
    for (int i = 0; i < 2; i++) slopes[i + 1] = rises[0][i] + a.share * (rises[1][i] - rises[0][i]);
    return between(below, above, a.share, slopes);
#endif
}

/* The mean next position, and the channels that lead there. */
static void find_landing(const struct motion *step, const float *u, float *phi, float *mean)
{
    channels(step->x, u, phi);
    for (int i = 0; i < STATES; i++) {
        mean[i] = step->move[i][0];
        for (int c = 1; c <= CHANNELS; c++) mean[i] += step->move[i][c] * phi[c];
    }
}

#if TERMS
/* The greatest value in a box, which lies where each coordinate is at an end or on a line of nodes. The box is cut to
 * the grid, which bounds the loop. */
static float greatest_in_box(const struct motion *step, const float *mean, const float *band)
{
    float first[STATES], last[STATES], tried[STATES], slopes[STATES], worst = 0.0f;
    int32_t lines[STATES], points = 1;
    for (int i = 0; i < STATES; i++) {
        const float nodes = (float)NODES[BARRIER][i], middle = clip(mean[i], -1e6f, 1e6f);
        float low = (float)-step->node[i], high = low + nodes - 1.0f;
#if PERIODIC
        if (WRAPS[i]) {
            low = middle - 0.5f * nodes;
            high = middle + 0.5f * nodes;
        }
#endif
        first[i] = clip(band[i] > 0.0f ? middle - band[i] : middle, low, high);
        last[i] = clip(band[i] > 0.0f ? middle + band[i] : middle, low, high);
        lines[i] = last[i] > first[i] ? (int32_t)(ceilf(last[i]) - floorf(first[i])) + 1 : 1;
        points *= lines[i];
    }
    for (int32_t point = 0; point < points; point++) {
        int32_t rest = point;
        for (int i = 0; i < STATES; i++) {
            tried[i] = clip(floorf(first[i]) + (float)(rest % lines[i]), first[i], last[i]);
            rest /= lines[i];
        }
        worst = greater(worst, read_table(step, tried, slopes));
    }
    return worst;
}

/* The worst over the credible band. In a narrow one, the slopes show which corner that is. */
static float worst_in_band(const struct motion *step, const float *phi, const float *mean)
{
    float slopes[STATES], band[STATES], corner[STATES];
    const float middle = read_table(step, mean, slopes);
    int wide = 0;
    for (int i = 0; i < STATES; i++) {
        const float *band_form = step->band_form[i];
        float total = 0.0f;
        for (int c = 0; c <= CHANNELS; c++) {
            for (int d = 0; d <= c; d++) total += *band_form++ * phi[c] * phi[d];
        }
        band[i] = step->sway[i] + (total > 0.0f ? sqrtf(total) : 0.0f);
        corner[i] = mean[i] + (slopes[i] > 0.0f ? band[i] : -band[i]);
        wide |= band[i] > WIDE_BAND;
    }
    return wide ? greatest_in_box(step, mean, band) : greater(middle, read_table(step, corner, slopes));
}
#endif

/* Q: the probability of failing after an action. It is 1 where the model is undefined. */
static float risk_of(const struct motion *step, const float *u)
{
    float phi[1 + CHANNELS], mean[STATES];
    find_landing(step, u, phi, mean);
#if TERMS
    return all_finite(mean, STATES) ? worst_in_band(step, phi, mean) : 1.0f;
#else
    float slopes[STATES];
    return all_finite(mean, STATES) ? read_table(step, mean, slopes) : 1.0f;
#endif
}

/* Begin from the nearest state in the box, where the model is trusted. Returns 0 if the state has failed. */
static int enter(const float *x, struct motion *step)
{
    for (int i = 0; i < STATES; i++) step->x[i] = clip(x[i], BOX[0][i], BOX[1][i]);
    find_motion(step, BARRIER);
    return is_trusted(x) && is_safe(step->x);
}

/* Fill in the risk of each action of the lattice. Returns the one with the least. */
static int rate_lattice(const struct motion *step, float *risks)
{
    int safest = 0;
    for (int k = 0; k < ACTIONS; k++) {
        risks[k] = risk_of(step, LATTICE[k]);
        if (risks[k] < risks[safest]) safest = k;
    }
    return safest;
}

/* The same for the cost of steering back, where the barrier is too flat to steer by. */
static int rate_recovery(struct motion *step, float *costs)
{
    int best = 0;
    find_motion(step, RECOVERY);
    for (int k = 0; k < ACTIONS; k++) {
        float phi[1 + CHANNELS], mean[STATES], slopes[STATES];
        find_landing(step, LATTICE[k], phi, mean);
        costs[k] = read_table(step, mean, slopes);
        if (costs[k] < costs[best]) best = k;
    }
    return best;
}

#if CHOICES
/* By minus the risk. Returns the least rating that is allowed. */
static float rate_choices(const struct situation *now, float *ratings)
{
    struct motion step;
    const float least = enter(now->x, &step) ? ratings[rate_lattice(&step, ratings)] : 1.0f;
    if (least >= HOPELESS) rate_recovery(&step, ratings);
    for (int k = 0; k < CHOICES; k++) ratings[k] = -ratings[k];
    return least < HOPELESS ? -(least + ALLOWANCE) : INFINITY;
}
#else
static float distance_between(const float *a, const float *b)
{
    float total = 0.0f;
    for (int j = 0; j < INPUTS; j++) total += (a[j] - b[j]) / UNITS[j] * ((a[j] - b[j]) / UNITS[j]);
    return total;
}

/* Of the lattice: the nearest action with at most this risk, or else the safest. */
static const float *nearest_under(float most, const float *risks, const float *proposal)
{
    int best = 0;
    for (int k = 1; k < ACTIONS; k++) {
        const int nearer = distance_between(LATTICE[k], proposal) < distance_between(LATTICE[best], proposal);
        if (risks[best] > most ? risks[k] < risks[best] : risks[k] <= most && nearer) best = k;
    }
    return LATTICE[best];
}

/* Move an action toward an allowed one until it passes: in strides, since Q may not be convex, and then by halves. */
static void back_off(const struct motion *step, float limit, const float *allowed, float *action)
{
    float from[INPUTS], probe[INPUTS], refused = 0.0f, passed = 1.0f;
    copy(from, action, INPUTS);
    copy(action, allowed, INPUTS);
    for (int look = 0; look < BACK_OFF_LOOKS && passed - refused > PRECISION; look++) {
        const float t = lesser(refused + STRIDE, (refused + passed) / 2.0f);
        for (int j = 0; j < INPUTS; j++) probe[j] = from[j] + t * (allowed[j] - from[j]);
        if (risk_of(step, probe) <= limit) {
            passed = t;
            copy(action, probe, INPUTS);
        } else {
            refused = t;
        }
    }
}

/* Of log Q in an input, over part of a cell. Interpolation ripples the edge, so slopes at a point are erratic. */
static float log_slope(const struct motion *step, const float *action, int j, float slight)
{
    float probe[INPUTS], nudge = NUDGE * (LIMITS[1][j] - LIMITS[0][j]);
#if !CURVED
    for (int i = 0; i < STATES; i++) nudge = lesser(nudge, NUDGE_CELLS / greater(fabsf(step->move[i][1 + j]), TINY));
#endif
    const float low = greater(action[j] - nudge, LIMITS[0][j]), high = lesser(action[j] + nudge, LIMITS[1][j]);
    copy(probe, action, INPUTS);
    probe[j] = low;
    const float below = greater(risk_of(step, probe), slight);
    probe[j] = high;
    return logf(greater(risk_of(step, probe), slight) / below) / (high - low);
}

/* Along the edge of the allowed set: linearise log Q, solve that QP, and check its answer against Q itself. */
static void slide(const struct motion *step, float limit, const float *risks, const float *proposal, float *action)
{
    const float slight = greater(SLIGHT * limit, TINY), *safest = nearest_under(slight, risks, proposal);
    struct limits box;
    float wanted[INPUTS], trust = 1.0f;
    for (int j = 0; j < INPUTS; j++) {
        box.low[j] = LIMITS[0][j] / UNITS[j];
        box.high[j] = LIMITS[1][j] / UNITS[j];
        wanted[j] = proposal[j] / UNITS[j];
    }
    for (int round = 0; round < ROUNDS; round++) {
        const float distance = distance_between(action, proposal);
        float trial[INPUTS];
        struct row row;
        row.b = logf(greater(limit, slight) / greater(risk_of(step, action), slight));
        for (int j = 0; j < INPUTS; j++) {
            row.a[j] = -log_slope(step, action, j, slight) * UNITS[j];
            row.b -= row.a[j] * action[j] / UNITS[j];
        }
        meet_row(&row, &box, wanted, trial);
        for (int j = 0; j < INPUTS; j++) trial[j] = action[j] + trust * (trial[j] * UNITS[j] - action[j]);
        if (!(distance_between(trial, proposal) <= distance * (1.0f - PROGRESS))) return;
        if (risk_of(step, trial) > limit) back_off(step, limit, safest, trial);
        if (distance_between(trial, proposal) < distance) {
            copy(action, trial, INPUTS);
        } else {
            trust /= 3.0f;
        }
    }
}

/* The allowed action nearest the proposal. Returns 0 if the filter can only steer back. */
static int decide(const struct situation *now, const float *proposal, float *action)
{
    struct motion step;
    float risks[ACTIONS];
    const int inside = enter(now->x, &step);
    for (int j = 0; j < INPUTS; j++) action[j] = clip(proposal[j], LIMITS[0][j], LIMITS[1][j]);
    const float asked = risk_of(&step, action);
    if (inside && asked <= ALLOWANCE) return 1;

    const float least = inside ? lesser(asked, risks[rate_lattice(&step, risks)]) : 1.0f, limit = least + ALLOWANCE;
    if (least >= HOPELESS) {
        copy(action, LATTICE[rate_recovery(&step, risks)], INPUTS);
        return 0;
    }
    if (asked <= limit) return 1;

    back_off(&step, limit, nearest_under(limit, risks, proposal), action);
#if INPUTS == 1
#if CURVED

    /* On a curve the allowed actions may lie on both sides. If the other is nearer, the mirror image is allowed too. */
    const float refused = clip(proposal[0], LIMITS[0][0], LIMITS[1][0]);
    const float mirrored = clip(2.0f * refused - action[0], LIMITS[0][0], LIMITS[1][0]);
    if (risk_of(&step, &mirrored) <= limit) {
        action[0] = refused;
        back_off(&step, limit, &mirrored, action);
    }
#endif
#else
    slide(&step, limit, risks, proposal, action);
#endif
    return 1;
}
#endif
