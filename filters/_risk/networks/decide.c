/* ---- The rule: allow the actions whose every slack is at least 0, and fall back on the backup policy ---- */

#if CHOICES
/* By the least slack. Returns the least rating that is allowed. */
static float rate_choices(const struct situation *now, float *ratings)
{
    struct search at;
    float backup[INPUTS], distances[CHOICES], held[CHOICES], room[CHOICES], best = -INFINITY;
    int nearest = 0;
    enter(now, &at);
    backup_action(&at, backup);
    for (int k = 0; k < CHOICES; k++) {
        distances[k] = 0.0f;
        for (int j = 0; j < INPUTS; j++) distances[k] += (PLACES[k][j] - backup[j]) * (PLACES[k][j] - backup[j]);
        if (distances[k] < distances[nearest]) nearest = k;
    }
    for (int k = 0; k < CHOICES; k++) {
        float slacks[SLACKS];
        ratings[k] = held[k] = room[k] = -INFINITY;
        if (!at.inside || (k != nearest && FREEDOM < lesser(sqrtf(distances[k]), 2.0f))) continue;
        ratings[k] = judge(&at, PLACES[k], slacks);
        held[k] = lesser(least_of(slacks, VALUES), 0.0f);
        room[k] = lesser(least_of(slacks + VALUES, SLACKS - VALUES), 0.0f);
        best = greater(best, ratings[k]);
    }

    /* If none is allowed, only the backup is known to hold, so another choice must regain room and lose no value. */
    for (int k = 0; k < CHOICES && best < 0.0f; k++) ratings[k] = held[k] >= held[nearest] ? room[k] : -INFINITY;
#if PARAMETERS
    if (best >= 0.0f && is_clear(now)) return 0.0f;
#else
    if (best >= 0.0f) return 0.0f;
#endif
    ratings[nearest] = at.inside ? ratings[nearest] + BENEFIT * ROUGHNESS : -1.0f; /* another must clearly beat it */
    return INFINITY;
}
#else
/* The slacks, linearised by nudging each input inward. */
static void find_slopes(struct search *at, const float *action, const float *here, struct row *rows)
{
    for (int j = 0; j < INPUTS; j++) {
        const float low = REACH[0][j], high = REACH[1][j];
        const float nudge = (2.0f * action[j] > low + high ? -NUDGE : NUDGE) * (high - low) / 2.0f;
        float probe[INPUTS], there[SLACKS];
        copy(probe, action, INPUTS);
        probe[j] += nudge;
        find_slacks(at, probe, at->floors, there);
        for (int k = 0; k < SLACKS; k++) rows[k].a[j] = (there[k] - here[k]) / nudge;
    }
}

/* Broyden's update, from the step to `probe`. */
static void update_slopes(const float *action, const float *here, const float *probe, const float *there,
    struct row *rows)
{
    float step[INPUTS];
    for (int j = 0; j < INPUTS; j++) step[j] = probe[j] - action[j];
    const float length = dot(step, step) + 1e-12f;
    for (int k = 0; k < SLACKS; k++) {
        const float miss = there[k] - here[k] - dot(rows[k].a, step);
        for (int j = 0; j < INPUTS; j++) rows[k].a[j] += miss * step[j] / length;
    }
}

/* Halve the way from a refused action to the backup's, if that is allowed. */
static int toward_backup(struct search *at, const float *backup, float *action)
{
    float slacks[SLACKS], from[INPUTS], probe[INPUTS], refused = 0.0f, allowed = 1.0f;
    if (!(find_slacks(at, backup, at->floors, slacks) >= 0.0f)) return 0;
    copy(from, action, INPUTS);
    copy(action, backup, INPUTS);
    for (int halving = 0; halving < HALVINGS; halving++) {
        const float share = (refused + allowed) / 2.0f;
        for (int j = 0; j < INPUTS; j++) probe[j] = from[j] + share * (backup[j] - from[j]);
        if (find_slacks(at, probe, at->floors, slacks) >= 0.0f) {
            allowed = share;
            copy(action, probe, INPUTS);
        } else {
            refused = share;
        }
    }
    return 1;
}

/* An input that is saturated anyway may as well be what was proposed. */
static void release(struct search *at, const float *asked, float *action)
{
    float probe[INPUTS], slacks[SLACKS];
    for (int j = 0; j < INPUTS; j++) {
        const int saturated = action[j] == clip(asked[j], REACH[0][j], REACH[1][j]) && FREEDOM >= 2.0f;
        probe[j] = saturated ? clip(asked[j], -1.0f, 1.0f) : action[j];
    }
    if (find_slacks(at, probe, at->floors, slacks) >= 0.0f) copy(action, probe, INPUTS);
}

/* Move a refused action, whose slacks are `here`, to an allowed one near the proposal. Returns 0 if none is found. */
static int nearest_allowed(struct search *at, const float *asked, const float *backup, struct limits *box, float *here,
    float *action)
{
    struct row rows[SLACKS];
    for (int j = 0; j < INPUTS; j++) {
        box->low[j] = greater(box->low[j], REACH[0][j]);
        box->high[j] = lesser(box->high[j], REACH[1][j]);
    }
#if NARROW
    clip_to(box, action, action);
    find_slacks(at, action, at->floors, here);
#endif
    find_slopes(at, action, here, rows);
    for (int round = 0; round < ROUNDS; round++) {
        float probe[INPUTS], there[SLACKS];
        for (int k = 0; k < SLACKS; k++) {
            const float aim = (k < VALUES ? ROUGHNESS : 1.0f) * SURPLUS * (float)(1 + 2 * round);
            rows[k].b = here[k] - aim - dot(rows[k].a, action);
        }
        if (!nearest_meeting(rows, SLACKS, box, asked, probe)) break;
        const float lowest = find_slacks(at, probe, at->floors, there);
        update_slopes(action, here, probe, there, rows);
        copy(here, there, SLACKS);
        copy(action, probe, INPUTS);
        if (lowest >= 0.0f && (round || lowest < ROUGHNESS * TIGHT)) break;
    }
    if (!(least_of(here, SLACKS) >= 0.0f || toward_backup(at, backup, action))) return 0;
#if NARROW
    release(at, asked, action);
#endif
    return 1;
}

/*
 * The backup only stops, and noise would then carry the plant into an entry. So take each input in turn to the limit
 * at which the least slack is greatest, as long as no value loses by it. Returns whether that is allowed.
 */
static int regain_room(struct search *at, float *action)
{
    float slacks[SLACKS], probe[INPUTS], lowest = find_slacks(at, action, at->floors, slacks);
    float best = least_of(slacks + VALUES, ENTRY_ROWS);
    const float needed = lesser(least_of(slacks, VALUES), 0.0f);
    if (best >= 0.0f) return lowest >= 0.0f;
    for (int trial = 0; trial < 2 * INPUTS; trial++) {
        copy(probe, action, INPUTS);
        probe[trial / 2] = REACH[trial % 2][trial / 2];
        const float found = find_slacks(at, probe, at->floors, slacks);
        if (least_of(slacks + VALUES, ENTRY_ROWS) > best && least_of(slacks, VALUES) >= needed) {
            best = least_of(slacks + VALUES, ENTRY_ROWS);
            lowest = found;
            copy(action, probe, INPUTS);
        }
    }
    return lowest >= 0.0f;
}

/* Returns whether the action meets the condition. */
static int act(const struct situation *now, const float *asked, float *action)
{
    struct search at;
    struct limits box;
    float backup[INPUTS], here[SLACKS];
    enter(now, &at);
#if TETHERED
    backup_action(&at, backup);
    for (int j = 0; j < INPUTS; j++) {
        box.low[j] = greater(backup[j] - FREEDOM, -1.0f);
        box.high[j] = lesser(backup[j] + FREEDOM, 1.0f);
    }
#else
    for (int j = 0; j < INPUTS; j++) {
        box.low[j] = -1.0f;
        box.high[j] = 1.0f;
    }
#endif
    clip_to(&box, asked, action);
    if (at.inside && judge(&at, action, here) >= 0.0f) return 1;
#if !TETHERED
    backup_action(&at, backup);
#endif
#if OF_ACTIONS
    if (at.inside) { /* an action that seems better than the backup may only be an error */
        float slacks[SLACKS];
        find_slacks(&at, backup, at.floors, slacks);
        at.inside = least_of(slacks, VALUES) >= 0.0f;
    }
#endif
    if (at.inside && nearest_allowed(&at, asked, backup, &box, here, action)) return 1;
    copy(action, backup, INPUTS);
#if PARAMETERS
    return at.inside && regain_room(&at, action);
#else
    return 0;
#endif
}

static int decide(const struct situation *now, const float *proposal, float *action)
{
    float asked[INPUTS], found[INPUTS];
    for (int j = 0; j < INPUTS; j++) {
        asked[j] = 2.0f * (proposal[j] - LIMITS[0][j]) / (LIMITS[1][j] - LIMITS[0][j]) - 1.0f;
    }
    const int meets = act(now, asked, found);
    for (int j = 0; j < INPUTS; j++) {
        const float moved = LIMITS[0][j] + (found[j] + 1.0f) / 2.0f * (LIMITS[1][j] - LIMITS[0][j]);
        action[j] = found[j] == asked[j] ? proposal[j] : moved;
    }
#if PARAMETERS
    return meets && is_clear(now);
#else
    return meets;
#endif
}
#endif
