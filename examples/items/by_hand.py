"""The item routes, written by hand."""

import uuid
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query
from sqlmodel import Session, col, func, select

from examples.items.core import CurrentUser, SessionDep, create_app
from examples.items.models import Item, ItemCreate, ItemPublic, ItemsPublic, ItemUpdate, Message, User

router = APIRouter(prefix="/items")


def find_item(session: Session, user: User, id: uuid.UUID) -> Item:
    item = session.get(Item, id)
    if item is None:
        raise HTTPException(404, "Item not found")
    if item.owner_id != user.id and not user.is_superuser:
        raise HTTPException(403, "Not enough permissions")
    return item


@router.get("/", response_model=ItemsPublic)
def read_items(
    session: SessionDep,
    user: CurrentUser,
    skip: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=1)] = 100,
) -> Any:
    visible = [] if user.is_superuser else [Item.owner_id == user.id]
    count = session.exec(select(func.count()).select_from(Item).where(*visible)).one()
    page = select(Item).where(*visible).order_by(col(Item.id)).offset(skip).limit(limit)
    return {"data": session.exec(page).all(), "count": count}


@router.post("/", response_model=ItemPublic)
def create_item(session: SessionDep, user: CurrentUser, item_in: ItemCreate) -> Any:
    item = Item.model_validate(item_in, update={"owner_id": user.id})
    session.add(item)
    session.commit()
    session.refresh(item)
    return item


@router.get("/{id}", response_model=ItemPublic)
def read_item(session: SessionDep, user: CurrentUser, id: uuid.UUID) -> Any:
    return find_item(session, user, id)


@router.put("/{id}", response_model=ItemPublic)
def update_item(session: SessionDep, user: CurrentUser, id: uuid.UUID, item_in: ItemUpdate) -> Any:
    item = find_item(session, user, id)
    item.sqlmodel_update(item_in.model_dump(exclude_unset=True))
    session.commit()
    session.refresh(item)
    return item


@router.delete("/{id}")
def delete_item(session: SessionDep, user: CurrentUser, id: uuid.UUID) -> Message:
    session.delete(find_item(session, user, id))
    session.commit()
    return Message(message="Item deleted successfully")


app = create_app(router)
