"""One small app in two versions: `by_hand.py` writes its item routes, and `generated.py` generates them.

Run either with `uvicorn examples.items.generated:app`, then sign up and log in at /docs.
"""
