#if CHOICES
/* The allowed choice nearest the proposal, or else the best rated. Returns whether it is allowed. */
static int decide(const struct situation *now, const float *proposal, float *action)
{
    float ratings[CHOICES], nearest = INFINITY;
    const float bar = rate_choices(now, ratings);
    int best = -1, safest = 0;
    for (int k = 0; k < CHOICES; k++) {
        float distance = 0.0f, total = 0.0f;
        for (int j = 0; j < INPUTS; j++) {
            const float change = (CHOICE[k][j] - proposal[j]) / (LIMITS[1][j] - LIMITS[0][j]);
            distance += change * change;
            total += change;
        }
        if (UNORDERED) distance += total * total; /* indicators are all as far from each other as from none */
        if (ratings[k] > ratings[safest] || isnan(ratings[safest])) safest = k;
        if (!(ratings[k] >= bar)) continue;

        /* Of equally near ones, the least cautious is most like the one that was refused. */
        const float tie = SAME_CHOICE * distance;
        if (best < 0 || distance < nearest - tie || (distance <= nearest + tie && ratings[k] < ratings[best])) {
            best = k;
            nearest = distance;
        }
    }
    copy(action, CHOICE[best < 0 ? safest : best], INPUTS);
    return best >= 0;
}
#endif

/* Make a proposal finite, and draw a distant one in along its direction, or rounding would swamp the limits. */
static void read_proposal(const float *proposal, float *wanted)
{
    float beyond[INPUTS], farthest = 0.0f;
    for (int j = 0; j < INPUTS; j++) {
        const float low = LIMITS[0][j], high = LIMITS[1][j];
        wanted[j] = isfinite(proposal[j]) ? proposal[j] : clip(isnan(proposal[j]) ? 0.0f : proposal[j], low, high);
        beyond[j] = clip((wanted[j] - clip(wanted[j], low, high)) / (high - low), -1e6f, 1e6f);
        farthest = greater(farthest, fabsf(beyond[j]));
    }
    for (int j = 0; j < INPUTS && farthest > FAR_PROPOSAL; j++) {
        const float low = LIMITS[0][j], high = LIMITS[1][j];
        wanted[j] = clip(wanted[j], low, high) + beyond[j] * (FAR_PROPOSAL / farthest) * (high - low);
    }
}

#if PARAMETERS
/* Whether each value is within its range, and comes with the others that some constraint needs. */
static int is_sound(const float *entry)
{
    for (int k = 0; k < PARAMETERS; k++) {
        int used = isnan(entry[k]);
        for (int c = 0; c < ENTRY_CONSTRAINTS; c++) used |= USES[c][k] && applies(USES[c], entry);
        if (!used || entry[k] < RANGES[0][k] || entry[k] > RANGES[1][k]) return 0;
    }
    return 1;
}

/* Returns whether the entries can all be trusted. */
static int read_entries(const float *parameters, int entries, struct situation *now)
{
    now->parameters = parameters;
    now->entries = !parameters || entries < 0 ? 0 : entries < SHIELD_MAX_ENTRIES ? entries : SHIELD_MAX_ENTRIES;
    for (int e = 0; e < now->entries; e++) {
        if (!is_sound(parameters + e * PARAMETERS)) return 0;
    }
    return now->entries == entries;
}
#endif

void shield_reset(shield_t *self)
{
    memset(self, 0, sizeof *self);
    copy(self->action, IDLE, INPUTS);
}

int shield_step(shield_t *self, const float *state, const float *proposal, const float *parameters, int entries,
    float *action)
{
    struct situation now;
    float wanted[INPUTS], chosen[INPUTS];
    int flags = all_finite(proposal, INPUTS) ? 0 : SHIELD_BAD_PROPOSAL, known = all_finite(state, STATES);
    if (!known) flags |= SHIELD_BAD_STATE | SHIELD_INFEASIBLE;
#if PARAMETERS
    if (!read_entries(parameters, entries, &now)) flags |= SHIELD_BAD_STATE | SHIELD_INFEASIBLE;
#else
    (void)parameters;
    (void)entries;
#endif
#if LOOP
    known = follow(self, state, known, now.x);
#else
    copy(now.x, state, STATES);
#endif

    if (known) {
#if PERIODIC
        wrap(now.x);
#endif
        read_proposal(proposal, wanted);
        if (!decide(&now, wanted, chosen)) flags |= SHIELD_INFEASIBLE;
        if (all_finite(chosen, INPUTS)) {
#if CHOICES
            copy(self->action, chosen, INPUTS);
#else
            for (int j = 0; j < INPUTS; j++) self->action[j] = clip(chosen[j], LIMITS[0][j], LIMITS[1][j]);
#endif
        } else {
            flags |= SHIELD_INFEASIBLE;
        }
    }
    for (int j = 0; j < INPUTS; j++) {
        if (self->action[j] != proposal[j]) flags |= SHIELD_INTERVENED;
        action[j] = self->action[j];
    }
    return flags;
}
