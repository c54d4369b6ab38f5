"""Brings the config in a run folder that an earlier release wrote up to date."""


def migrate_config(table: dict, in_resampler: bool = False) -> dict:
    """Drops a resampler's `sharpening`, since the bandwidth narrows itself."""
    return {
        key: migrate_config(x, key == "resampler") if isinstance(x, dict) else x
        for key, x in table.items()
        if not (in_resampler and key == "sharpening")
    }
