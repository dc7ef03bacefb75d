"""Background jobs: work that runs outside the request and is retried if it fails."""

from fastapi_maniflex.jobs.feature import Jobs
from fastapi_maniflex.jobs.records import JobStatus
from fastapi_maniflex.jobs.redis import RedisQueue
from fastapi_maniflex.jobs.sql import MemoryQueue, SqlQueue
from fastapi_maniflex.jobs.tasks import Job, JobError, Task

__all__ = ["Job", "JobError", "JobStatus", "Jobs", "MemoryQueue", "RedisQueue", "SqlQueue", "Task"]
