"""Features that fit generated routes to an API that the app already has."""
