from typing import Any

import numpy as np

from jaxmort.batch import rows
from jaxmort.batch.job import Job
from jaxmort.batch.scenarios import grid


def sweep(fn: Any, /, **axes: Any) -> Any:
    job = Job(fn, grid(**axes), None, None)
    size = job.program.chunk_size
    parts = [c for _, c in job.chunks(range(-(-job.scenarios.size // size)), size)]
    return rows.frame({k: np.concatenate([p[k] for p in parts]) for k in parts[0]}, job.choices)
