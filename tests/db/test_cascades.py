from sqlmodel import Field, Relationship

from fastapi_maniflex import Batch, Limits, LockedWhen, Restore, SoftDelete
from tests.support.harness import column, data, error, new_base

Base = new_base()


class Keyed(Base):
    id: int = Field(primary_key=True)


class Team(Keyed, table=True):
    pass


class ProjectTag(Base, table=True):
    project_id: int = Field(foreign_key="project.id", primary_key=True, ondelete="CASCADE")
    tag_id: int = Field(foreign_key="tag.id", primary_key=True)


class Tag(Keyed, table=True):
    pass


class Project(Keyed, SoftDelete, table=True):
    team_id: int | None = Field(default=None, foreign_key="team.id", ondelete="CASCADE")
    tags: list[Tag] = Relationship(link_model=ProjectTag)
    notes: list["Note"] = Relationship(cascade_delete=True)


class Task(Keyed, SoftDelete, table=True):
    frozen: bool = False
    project_id: int | None = Field(default=None, foreign_key="project.id", ondelete="CASCADE")
    parent_id: int | None = Field(default=None, foreign_key="task.id", ondelete="CASCADE")


class Note(Keyed, table=True):
    project_id: int = Field(foreign_key="project.id")


class Bookmark(Keyed, table=True):
    task_id: int | None = Field(default=None, foreign_key="task.id", ondelete="SET NULL")


class Bill(Keyed, SoftDelete, table=True):
    task_id: int = Field(foreign_key="task.id", ondelete="RESTRICT")


def serve(site, **options):
    mfx = site.maniflex(Team, Tag, Project, Task, Note, Bookmark, Bill, **options).use(
        Restore(), Batch(), LockedWhen(frozen=True)
    )
    client = site.serve(mfx)
    site.add(
        *(
            Team(id=1),
            Tag(id=1),
            Project(id=1, team_id=1),
            Project(id=2),
            ProjectTag(project_id=1, tag_id=1),
            Note(id=1, project_id=1),
        ),
        *(
            Task(id=1, project_id=1),
            Task(id=2, parent_id=1),
            Task(id=3, project_id=1),
            Task(id=4, project_id=2),
            Bookmark(id=1, task_id=2),
        ),
    )
    return client


def tasks(client):
    return column(client.get("/tasks"), "id")


def test_a_soft_delete_follows_the_rules_and_a_restore_brings_back_what_went_along(site):
    client = serve(site)
    site.sql("UPDATE task SET parent_id = 2 WHERE id = 1")
    client.delete("/tasks/3")
    assert client.delete("/projects/1").status_code == 204
    assert (tasks(client), site.count("task"), site.count("note"), site.count("projecttag")) == ([4], 4, 0, 1)
    assert data(client.get("/bookmarks/1"))["task_id"] is None
    assert "restore that first" in error(client.post("/tasks/3/restore"), 409)["message"]
    data(client.post("/projects/1/restore"))
    assert tasks(client) == [1, 2, 4]


def test_a_live_row_that_restricts_refuses_the_whole_delete(site):
    client = serve(site)
    site.add(Bill(id=1, task_id=2))
    error(client.delete("/projects/1"), 409)
    assert (tasks(client), site.count("note")) == ([1, 2, 3, 4], 1)
    client.delete("/bills/1")
    assert client.request("DELETE", "/projects/_batch", json={"ids": [1]}).status_code == 204
    assert tasks(client) == [4]


def test_a_locked_child_stops_a_cascade_of_either_kind(site):
    client = serve(site)
    client.patch("/tasks/2", json={"frozen": True})
    client.delete("/notes/1")
    for url in "/projects/1", "/teams/1":
        error(client.delete(url), 422, "RECORD_LOCKED")
    assert tasks(client) == [1, 2, 3, 4]
    site.sql("UPDATE task SET frozen = false")
    assert (client.delete("/teams/1").status_code, site.count("task")) == (204, 1)


def test_too_large_a_cascade_is_refused(one_site):
    client = serve(one_site, limits=Limits(cascade_rows=3))
    assert "too many rows" in error(client.delete("/projects/1"), 409)["message"]


def test_links_go_with_a_row_that_cannot_come_back(owned_site):
    client = owned_site.serve(owned_site.maniflex(Team, Tag, Project, Note))
    owned_site.add(Tag(id=1), Project(id=1), ProjectTag(project_id=1, tag_id=1))
    assert (client.delete("/projects/1").status_code, owned_site.count("projecttag")) == (204, 0)


def test_a_batch_may_name_a_row_and_its_child(owned_site):
    client = serve(owned_site)
    assert client.request("DELETE", "/tasks/_batch", json={"ids": [1, 2]}).status_code == 204
    assert tasks(client) == [3, 4]
