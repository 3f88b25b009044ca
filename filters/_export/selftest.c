static int is_wrong(const float *action, const float *expected)
{
    for (int j = 0; j < SHIELD_INPUTS; j++) {
        if (!(fabsf(action[j] - expected[j]) <= TOLERANCE[j])) return 1;
    }
    return 0;
}

/* Returns the number of wrong decisions. */
int shield_selftest(void)
{
    shield_t filter;
    float action[SHIELD_INPUTS], lost[SHIELD_STATES];
    int wrong = 0;
    for (int k = 0; k < CASES; k++) {
        if (k % RUN_LENGTH == 0) shield_reset(&filter);
#if PARAMETERS
        const int flags = shield_step(&filter, STATE[k], PROPOSAL[k], ENTRY_VALUES[k], ENTRY_COUNT, action);
#else
        const int flags = shield_step(&filter, STATE[k], PROPOSAL[k], 0, 0, action);
#endif
        wrong += flags != FLAGS[k] || is_wrong(action, ACTION[k]);
    }

    for (int i = 0; i < SHIELD_STATES; i++) lost[i] = NAN;
    return wrong + !(shield_step(&filter, lost, PROPOSAL[0], 0, 0, action) & SHIELD_BAD_STATE);
}

#ifdef SHIELD_SELFTEST_MAIN
int main(void)
{
    return shield_selftest() != 0;
}
#endif
