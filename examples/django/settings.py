import os

# The rest of the address comes from PGHOST, PGPORT and PGUSER, which kndb-fuzz sets.
DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}}
INSTALLED_APPS = ["django.contrib.contenttypes", "django.contrib.auth", "pgtrigger", "pghistory", "shop"]
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"

# With no migration files, `migrate --run-syncdb` makes the tables and then installs the triggers.
PGTRIGGER_MIGRATIONS = False
PGTRIGGER_INSTALL_ON_MIGRATE = True
