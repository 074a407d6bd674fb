const char *instruction_sets(void);
