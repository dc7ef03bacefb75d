"""Talking to other systems: webhooks in both directions, mail, JSON calls and polling."""

from fastapi_maniflex.integrations.api_client import ApiClient, CallError
from fastapi_maniflex.integrations.mail import Mail, Mailer, SendMail
from fastapi_maniflex.integrations.poller import Poller
from fastapi_maniflex.integrations.receiver import Delivery, WebhookReceiver
from fastapi_maniflex.integrations.webhook import Webhook

__all__ = [
    "ApiClient",
    "CallError",
    "Delivery",
    "Mail",
    "Mailer",
    "Poller",
    "SendMail",
    "Webhook",
    "WebhookReceiver",
]
