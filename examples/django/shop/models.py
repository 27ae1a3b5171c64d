"""One model for each of django-pgtrigger's guards, and one that django-pghistory tracks."""

from typing import ClassVar

import pghistory
import pgtrigger
from django.db import models


class Receipt(models.Model):
    cents = models.IntegerField()

    class Meta:
        triggers: ClassVar = [pgtrigger.Protect(name="final", operation=pgtrigger.Update | pgtrigger.Delete)]


class Customer(models.Model):
    name = models.CharField(max_length=40)
    referrer = models.CharField(max_length=40, null=True)

    class Meta:
        triggers: ClassVar = [pgtrigger.ReadOnly(name="fixed", fields=["referrer"])]


class Article(models.Model):
    status = models.CharField(max_length=20, null=True)

    class Meta:
        triggers: ClassVar = [
            pgtrigger.FSM(name="flow", field="status", transitions=[("draft", "live"), ("live", "retired")])
        ]


class Coupon(models.Model):
    is_active = models.BooleanField(default=True)

    class Meta:
        triggers: ClassVar = [pgtrigger.SoftDelete(name="soft", field="is_active")]


@pghistory.track(pghistory.InsertEvent(), pghistory.UpdateEvent(), pghistory.DeleteEvent(), append_only=True)
class Price(models.Model):
    cents = models.IntegerField()
