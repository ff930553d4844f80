"""Keeping compiled code between commands, since compilation is most of a small job's time."""

import os
import warnings


def use_compilation_cache() -> None:
    """Use a folder of the user's own, unless JAX_COMPILATION_CACHE_DIR names another."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("jaxmort") / "compiled"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home only costs time.
        # The cache holds code that will be run, so nobody else may be able to write to it.
        if hasattr(os, "getuid") and (folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o022):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # An entry cut short by a crash is compiled again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
