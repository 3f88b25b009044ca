#ifndef SHIELD_H
#define SHIELD_H

#ifdef __cplusplus
extern "C" {
#endif

#define SHIELD_STATES $STATES
#define SHIELD_INPUTS $INPUTS
#define SHIELD_PARAMETERS $PARAMETERS
#define SHIELD_DT $DT /* seconds from one step to the next */
#if PARAMETERS
#ifndef SHIELD_MAX_ENTRIES
#define SHIELD_MAX_ENTRIES $MAX_ENTRIES
#endif
#endif

enum {
    SHIELD_INTERVENED = 1, /* The action is not the proposal. */
    SHIELD_INFEASIBLE = 2, /* The action is only a best effort, and nothing is promised: have your own stop ready. */
    SHIELD_BAD_PROPOSAL = 4, /* The proposal was not finite. NaN was read as 0, and infinity as the limit. */
#if LOOP
    SHIELD_BAD_STATE = 8 /* The state was not finite, so the model alone predicted it. INFEASIBLE is set too. */
#else
    SHIELD_BAD_STATE = 8 /* The state was not finite, so the last action is repeated. INFEASIBLE is set too. */
#endif
};

/* All that the filter keeps between steps. Make one for each plant. */
typedef struct {
    float action[SHIELD_INPUTS]; /* the last one */
#if LOOP
    float mean[$ESTIMATED]; /* of the state, and then of any persistent pushes */
    int estimating;
#if ESTIMATES
    float covariance[$ESTIMATED][$ESTIMATED];
#endif
#if DELAY
    float queue[$DELAY][SHIELD_INPUTS]; /* actions that have yet to act, the oldest first */
    int stepped;
#endif
#endif
} shield_t;

/* Call this before the first step of each run. */
void shield_reset(shield_t *self);

/*
 * Call this once every SHIELD_DT seconds, with the measured state and the action that your controller proposes, and
 * apply `action`. That is always finite and within the limits, and may be the same array as `proposal`. Returns the
 * flags above.
 *
#if LOOP
 * This is the Python's loop(): it estimates the state and predicts it through the delay, so give it raw measurements.
 *
#endif
#if PARAMETERS
 * `parameters` has a row of SHIELD_PARAMETERS values for each of `entries` obstacles or limits. Give NULL and 0 if
 * there are none. NaN stands for the parameters of a constraint that a row does not have. A value outside its range,
 * a row with only some of a constraint's values, or more than SHIELD_MAX_ENTRIES rows set BAD_STATE and INFEASIBLE.
#else
 * This filter has no parameters: give NULL and 0.
#endif
 */
int shield_step(shield_t *self, const float *state, const float *proposal, const float *parameters, int entries,
    float *action);

/* In shield_selftest.c. Run it once on the target. Returns 0 if the decisions there are those of the Python. */
int shield_selftest(void);

#ifdef __cplusplus
}
#endif

#endif
