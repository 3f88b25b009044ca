/* ---- The rule: a condition on the input for each constraint ---- */

/* The rows at a state, and whether the model is defined there. One that is not is cleared. */
struct conditions {
#if PARAMETERS
    struct row rows[SHIELD_MAX_ENTRIES * ENTRY_PIECES + FIXED_ROWS];
#else
    struct row rows[FIXED_ROWS];
#endif
    int count, defined;
};

static void add_row(struct conditions *found, const float *values)
{
    struct row *row = found->rows + found->count++;
    copy(row->a, values, VARIABLES);
    row->b = values[VARIABLES];
    if (!isfinite(row->b) || !isfinite(dot(row->a, row->a))) {
        memset(row, 0, sizeof *row);
        found->defined = 0;
    }
}

static void find_conditions(const struct situation *now, struct conditions *found)
{
    found->count = 0;
    found->defined = 1;
#if PARAMETERS
    for (int e = 0; e < now->entries; e++) {
        const float *entry = now->parameters + e * PARAMETERS;
        float own[ENTRY_PIECES * (VARIABLES + 1)];
        entry_rows(now->x, entry, own);
        for (int k = 0; k < ENTRY_PIECES; k++) {
            if (applies(PIECE_USES[k], entry)) add_row(found, own + k * (VARIABLES + 1));
        }
    }
#endif
#if FIXED_ROWS
    float values[FIXED_ROWS * (VARIABLES + 1)];
    fixed_rows(now->x, values);
    for (int k = 0; k < FIXED_ROWS; k++) add_row(found, values + k * (VARIABLES + 1));
#endif
}

/* With each input in its unit. */
static void find_limits(struct limits *box)
{
    for (int j = 0; j < VARIABLES; j++) {
        box->low[j] = j < INPUTS ? LIMITS[0][j] / UNITS[j] : -INFINITY;
        box->high[j] = j < INPUTS ? LIMITS[1][j] / UNITS[j] : INFINITY;
    }
}

#if CHOICES
/* By the least of the rows if a choice meets them, and else by its squared violations. Returns the least allowed. */
static float rate_choices(const struct situation *now, float *ratings)
{
    struct conditions found;
    struct limits box;
    find_conditions(now, &found);
    find_limits(&box);
    for (int k = 0; k < CHOICES; k++) {
        float u[INPUTS], least = INFINITY, violation = 0.0f;
        for (int j = 0; j < INPUTS; j++) u[j] = CHOICE[k][j] / UNITS[j];
        for (int i = 0; i < found.count; i++) {
            const float value = value_at(found.rows + i, u);
            least = lesser(least, value);
            if (value < 0.0f) violation += value * value;
        }
        const int meets = found.defined && most_violated(found.rows, found.count, &box, u, 1.0f) < 0;
        ratings[k] = meets ? greater(least, 0.0f) : -greater(violation, TINY);
    }
#if JUDGES_STATE
    if (!is_trusted(now->x) || !is_safe(now->x)) return NAN; /* which allows none */
#endif
    return 0.0f;
}
#else
/* Of the actions that violate the rows least, the one nearest the proposal. Returns whether it meets them after all. */
static int best_effort(struct conditions *found, const struct limits *box, const float *proposal, float *u)
{
    struct row *rows = found->rows;
    const int barriers = found->count - (VARIABLES - INPUTS); /* a goal's row has a slack of its own */
    float steepest = 0.0f, reach = 0.0f, nearest[VARIABLES];
    for (int j = 0; j < INPUTS; j++) {
        reach = greater(reach, box->high[j] - box->low[j]);
        for (int i = 0; i < barriers; i++) steepest = greater(steepest, fabsf(rows[i].a[j]));
    }

    /* Beyond this, a larger violation changes only the rounding. */
    for (int i = 0; i < barriers; i++) rows[i].b = greater(rows[i].b, -greater(1e4f * steepest * reach, TINY));
    clip_to(box, proposal, u);
    violate_least(rows, barriers, box, u);
    const int meets = most_violated(rows, barriers, box, u, LEEWAY) < 0;
    for (int i = 0; i < barriers; i++) {
        if (value_at(rows + i, u) < 0.0f) rows[i].b = -dot(rows[i].a, u);
    }
    if (project(rows, found->count, box, proposal, nearest)) copy(u, nearest, VARIABLES);
    return meets;
}

/* The action nearest the proposal that meets every row. Returns whether there is one. */
static int decide(const struct situation *now, const float *proposal, float *action)
{
    struct conditions found;
    struct limits box;
    float wanted[VARIABLES] = {0.0f}, u[VARIABLES];
    find_conditions(now, &found);
    find_limits(&box);
    for (int j = 0; j < INPUTS; j++) wanted[j] = proposal[j] / UNITS[j];
    const int meets = nearest_meeting(found.rows, found.count, &box, wanted, u) || best_effort(&found, &box, wanted, u);
    for (int j = 0; j < INPUTS; j++) action[j] = u[j] == wanted[j] ? proposal[j] : u[j] * UNITS[j];
#if JUDGES_STATE
    return meets && found.defined && is_trusted(now->x) && is_safe(now->x);
#else
    return meets && found.defined;
#endif
}
#endif
