"""A building and its equipment, its guard and its tariff. Nothing here does I/O."""
