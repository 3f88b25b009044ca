/* ---- The quadratic program: the point nearest a proposal, within limits, that meets some rows ---- */

/* The condition a . u + b >= 0. */
struct row {
    float a[VARIABLES], b;
};

struct limits {
    float low[VARIABLES], high[VARIABLES];
};

static float value_at(const struct row *row, const float *u)
{
    float value = row->b;
    for (int j = 0; j < VARIABLES; j++) value += row->a[j] * u[j];
    return value;
}

static float dot(const float *a, const float *b)
{
    float total = 0.0f;
    for (int j = 0; j < VARIABLES; j++) total += a[j] * b[j];
    return total;
}

/* By how much rounding alone may miss a row. */
static float rounding_of(const struct row *row, const struct limits *box, const float *u)
{
    float scale = fabsf(row->b);
    for (int j = 0; j < VARIABLES; j++) {
        scale += fabsf(row->a[j]) * (fabsf(u[j]) + (j < INPUTS ? box->high[j] - box->low[j] : 0.0f));
    }
    return ROUNDING * scale;
}

static void clip_to(const struct limits *box, const float *u, float *clipped)
{
    for (int j = 0; j < VARIABLES; j++) clipped[j] = clip(u[j], box->low[j], box->high[j]);
}

/* The row that u is farthest from meeting, or -1. A row may be missed by `leeway` times its rounding. */
static int most_violated(const struct row *rows, int count, const struct limits *box, const float *u, float leeway)
{
    int worst = -1;
    float depth = 0.0f;
    for (int i = 0; i < count; i++) {
        const float value = value_at(rows + i, u);
        if (value >= 0.0f || value >= -leeway * rounding_of(rows + i, box, u)) continue;
        const float distance = -value / sqrtf(dot(rows[i].a, rows[i].a));
        if (!(distance < depth)) {
            worst = i;
            depth = distance;
        }
    }
    return worst;
}

/* Follow u(t) = clip(p + t a), from one breakpoint to the next, until it meets the row or can get no nearer. */
static void meet_row(const struct row *row, const struct limits *box, const float *proposal, float *u)
{
    float t = 0.0f;
    for (int piece = 0; piece <= 2 * VARIABLES; piece++) {
        float slope = 0.0f, until = INFINITY, moving[VARIABLES];
        for (int j = 0; j < VARIABLES; j++) {
            const float a = row->a[j];
            const float first = a > 0.0f ? box->low[j] : box->high[j], last = a > 0.0f ? box->high[j] : box->low[j];
            u[j] = clip(proposal[j] + t * a, box->low[j], box->high[j]);
            moving[j] = 0.0f;
            if (a == 0.0f) continue;
            const float enters = (first - proposal[j]) / a, leaves = (last - proposal[j]) / a;
            if (t < enters) {
                until = lesser(until, enters);
            } else if (t < leaves) {
                until = lesser(until, leaves);
                moving[j] = a;
                slope += a * a;
            } else {
                u[j] = last;
            }
        }
        const float value = value_at(row, u);
        if (value >= 0.0f) return;
        if (slope > 0.0f && t - value / slope <= until) {
            for (int j = 0; j < VARIABLES; j++) u[j] -= value / slope * moving[j];
            clip_to(box, u, u);
            return;
        }
        if (isinf(until)) return;
        t = until;
    }
}

/* The rows that hold with equality, at unit length, and then one that is entering. `basis` and `triangle` are Q, R. */
struct active_set {
    struct row rows[VARIABLES + 1];
    float multipliers[VARIABLES + 1], basis[VARIABLES + 1][VARIABLES], triangle[VARIABLES + 1][VARIABLES + 1];
    int held;
};

/* Find the row or the limit that u is farthest from meeting. Returns 0 if it meets them all. */
static int find_entering(const struct row *rows, int count, const struct limits *box, const float *u, struct row *found)
{
    const int worst = most_violated(rows, count, box, u, 1.0f);
    float depth = 0.0f;
    if (worst >= 0) {
        const float length = greater(sqrtf(dot(rows[worst].a, rows[worst].a)), TINY);
        for (int j = 0; j < VARIABLES; j++) found->a[j] = rows[worst].a[j] / length;
        found->b = rows[worst].b / length;
        depth = greater(-value_at(found, u), TINY);
    }
    for (int j = 0; j < INPUTS; j++) {
        const float limit = clip(u[j], box->low[j], box->high[j]), beyond = fabsf(u[j] - limit);
        if (beyond > depth && beyond > ROUNDING * (fabsf(limit) + box->high[j] - box->low[j])) {
            memset(found, 0, sizeof *found);
            found->a[j] = u[j] < limit ? 1.0f : -1.0f;
            found->b = -found->a[j] * limit;
            depth = beyond;
        }
    }
    return depth > 0.0f;
}

/* Gram-Schmidt, twice for accuracy, of row k against those before it. */
static void orthogonalise(struct active_set *set, int k)
{
    float *direction = set->basis[k];
    copy(direction, set->rows[k].a, VARIABLES);
    for (int i = 0; i < k; i++) set->triangle[i][k] = 0.0f;
    for (int pass = 0; pass < 2; pass++) {
        for (int i = 0; i < k; i++) {
            const float overlap = dot(set->basis[i], direction);
            set->triangle[i][k] += overlap;
            for (int j = 0; j < VARIABLES; j++) direction[j] -= overlap * set->basis[i][j];
        }
    }
    set->triangle[k][k] = sqrtf(dot(direction, direction));
    for (int j = 0; j < VARIABLES; j++) direction[j] /= greater(set->triangle[k][k], TINY);
}

/* Step until the entering row is met, or another's multiplier reaches 0. Returns 0 if the rows leave no point. */
static int admit_row(struct active_set *set, float *u)
{
    set->multipliers[set->held] = 0.0f;
    for (int valid = set->held, held = set->held; held >= 0; held--) {
        float shift[VARIABLES + 1], step = INFINITY;
        int leaving = -1;
        for (int k = valid; k <= held && k <= VARIABLES; k++) orthogonalise(set, k);
        for (int k = held - 1; k >= 0; k--) {
            shift[k] = set->triangle[k][held];
            for (int i = k + 1; i < held; i++) shift[k] -= set->triangle[k][i] * shift[i];
            shift[k] /= set->triangle[k][k];
            if (shift[k] > PARALLEL && set->multipliers[k] / shift[k] < step) {
                step = set->multipliers[k] / shift[k];
                leaving = k;
            }
        }
        const int independent = held < VARIABLES && set->triangle[held][held] > PARALLEL;
        const float length = independent ? set->triangle[held][held] : 0.0f;
        const float full = independent ? -value_at(set->rows + held, u) / (length * length) : INFINITY;
        if (full <= step) {
            step = full;
            leaving = -1;
        }
        if (!isfinite(step)) return 0;
        for (int j = 0; j < VARIABLES; j++) u[j] += step * length * set->basis[held][j];
        for (int k = 0; k < held; k++) set->multipliers[k] -= step * shift[k];
        set->multipliers[held] += step;
        if (leaving < 0) {
            set->held = held + 1;
            return 1;
        }
        for (int k = leaving; k < held; k++) {
            set->rows[k] = set->rows[k + 1];
            set->multipliers[k] = set->multipliers[k + 1];
        }
        valid = leaving;
    }
    return 0;
}

/* The dual active-set method of Goldfarb and Idnani. Returns whether it found the point. */
static int project(const struct row *rows, int count, const struct limits *box, const float *proposal, float *u)
{
    struct active_set set;
    set.held = 0;
    copy(u, proposal, VARIABLES);
    for (int pivot = 0; pivot < PIVOTS && find_entering(rows, count, box, u, set.rows + set.held); pivot++) {
        if (!admit_row(&set, u)) return 0;
        for (int k = 0; k < set.held; k++) { /* take off the rounding of a long step */
            const float miss = value_at(set.rows + k, u) / set.triangle[k][k];
            for (int j = 0; j < VARIABLES; j++) u[j] -= miss * set.basis[k][j];
        }
    }
    clip_to(box, u, u);
    return all_finite(u, VARIABLES) && most_violated(rows, count, box, u, LEEWAY) < 0;
}

/* Returns 0 if no point meets the rows. Most calls need only the most violated one. */
static int nearest_meeting(const struct row *rows, int count, const struct limits *box, const float *proposal, float *u)
{
    clip_to(box, proposal, u);
    const int worst = most_violated(rows, count, box, u, 1.0f);
    if (worst < 0) return 1;
    meet_row(rows + worst, box, proposal, u);
    return most_violated(rows, count, box, u, 1.0f) < 0 || project(rows, count, box, proposal, u);
}

/* Newton's direction for the sum of squared violations, in the inputs that no limit holds back. */
static void newton_direction(const struct row *rows, int count, const struct limits *box, const float *u, float *d)
{
    float normal[INPUTS][INPUTS + 1], work[INPUTS][INPUTS + 1];
    int held[INPUTS];
    memset(normal, 0, sizeof normal);
    for (int i = 0; i < count; i++) {
        const float value = value_at(rows + i, u);
        for (int j = 0; j < INPUTS && value < 0.0f; j++) {
            for (int k = 0; k < INPUTS; k++) normal[j][k] += rows[i].a[j] * rows[i].a[k];
            normal[j][INPUTS] -= rows[i].a[j] * value;
        }
    }
    for (int j = 0; j < INPUTS; j++) {
        held[j] = !(normal[j][j] > TINY) || u[j] == (normal[j][INPUTS] > 0.0f ? box->high[j] : box->low[j]);
        normal[j][j] *= 1.0f + DAMPING;
    }
    for (int attempt = 0, outward = 1; attempt <= INPUTS && outward; attempt++) {
        memcpy(work, normal, sizeof work);
        for (int j = 0; j < INPUTS; j++) { /* Gauss-Jordan elimination */
            for (int i = 0; i < INPUTS && !held[j]; i++) {
                const float factor = i == j ? 0.0f : work[i][j] / work[j][j];
                for (int k = j; k <= INPUTS; k++) work[i][k] -= factor * work[j][k];
            }
        }
        outward = 0;
        for (int j = 0; j < INPUTS; j++) {
            d[j] = held[j] ? 0.0f : work[j][INPUTS] / work[j][j];
            if (!outward && d[j] != 0.0f && u[j] == (d[j] > 0.0f ? box->high[j] : box->low[j])) held[j] = outward = 1;
        }
    }
}

/* The share of the direction d, up to `most`, with the least sum of squared violations. */
static float line_search(const struct row *rows, int count, const float *u, const float *d, float most)
{
    float low = 0.0f, high = most, share = most;
    for (int look = 0; look < LINE_LOOKS; look++) {
        float slope = 0.0f, curvature = 0.0f;
        for (int i = 0; i < count; i++) {
            const float rate = dot(rows[i].a, d), value = value_at(rows + i, u) + share * rate;
            if (value >= 0.0f) continue;
            slope += value * rate;
            curvature += rate * rate;
        }
        if (slope > 0.0f) high = share; else low = share;
        if (low == high || fabsf(slope) <= DAMPING * curvature * share) break;
        share -= slope / curvature;
        if (!(share > low && share < high)) share = (low + high) / 2.0f;
    }
    return share;
}

/* Find inputs with the least sum of squared violations. */
static void violate_least(const struct row *rows, int count, const struct limits *box, float *u)
{
    for (int round = 0, moved = 1; round < NEWTON_ROUNDS && moved; round++) {
        float d[VARIABLES] = {0.0f}, room[INPUTS], most = 1.0f;
        newton_direction(rows, count, box, u, d);
        for (int j = 0; j < INPUTS; j++) {
            room[j] = d[j] == 0.0f ? INFINITY : ((d[j] > 0.0f ? box->high[j] : box->low[j]) - u[j]) / d[j];
            most = lesser(most, room[j]);
        }
        const float share = line_search(rows, count, u, d, most);
        if (!all_finite(d, INPUTS) || !isfinite(share)) return;
        moved = 0;
        for (int j = 0; j < INPUTS; j++) {
            moved |= share == room[j] || fabsf(share * d[j]) > ROUNDING * (box->high[j] - box->low[j]);
            u[j] = share == room[j] ? (d[j] > 0.0f ? box->high[j] : box->low[j]) : u[j] + share * d[j];
        }
        clip_to(box, u, u);
    }
}
