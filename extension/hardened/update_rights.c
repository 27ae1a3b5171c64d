/*-------------------------------------------------------------------------
 *
 * update_rights.c
 *		After an update: takes back the rights on our objects that no superuser can be shown to have granted.
 *
 * We edit the lists of rights ourselves.  A REVOKE in a script would make
 * pg_dump leave out the grants that remain, and no REVOKE by a superuser reaches
 * a grant on a column that another role passed on.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/indexing.h"
#include "catalog/pg_authid_d.h"
#include "catalog/pg_default_acl.h"
#include "catalog/pg_namespace.h"
#include "catalog/pg_type_d.h"
#include "commands/extension.h"
#include "hardened/update.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/acl.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#define CHANGING_RIGHTS (ACL_INSERT | ACL_UPDATE | ACL_DELETE | ACL_TRUNCATE)

/* An object or a column, and what we know of it. */
typedef struct Review
{
	ObjectAddress object;
	Oid			owner;
	bool		was_untrusted;	/* it is restricted, and an ordinary role owned it */
	List	   *by_default;		/* AclItems that default privileges gave on it */
} Review;

static const char *
grantee_name(Oid grantee)
{
	return grantee == ACL_ID_PUBLIC ? "PUBLIC" : psprintf("role \"%s\"", GetUserNameFromId(grantee, false));
}

/* By an entry for that very role. */
static bool
is_listed_with(Member member, Oid grantee, AclMode rights)
{
	HeapTuple	row = fetch_catalog_row(RelationRelationId, member_oid(member));
	bool		isnull;
	Datum		stored = SysCacheGetAttr(RELOID, row, Anum_pg_class_relacl, &isnull);
	Acl		   *acl = isnull ? make_empty_acl() : DatumGetAclP(stored);

	for (int i = 0; i < ACL_NUM(acl); i++)
		if (ACL_DAT(acl)[i].ai_grantee == grantee && (ACLITEM_GET_PRIVS(ACL_DAT(acl)[i]) & rights) == rights)
			return true;
	return false;
}

/*
 * Nothing records where a right came from.  But default privileges gave theirs
 * on all four tables of version 1.0, and never gave any on erasure.
 */
static bool
shows_on_tables(const AclItem *item)
{
	for (Member table = 0; MEMBER_IS_TABLE(table); table++)
		if (is_listed_with(table, item->ai_grantee, ACLITEM_GET_PRIVS(*item)) == (table == MEMBER_ERASURE))
			return false;
	return true;
}

static bool
shows_on_sequences(const AclItem *item)
{
	return is_listed_with(MEMBER_EVICTED_SEQUENCE, item->ai_grantee, ACLITEM_GET_PRIVS(*item)) &&
		is_listed_with(MEMBER_CORRECTED_SEQUENCE, item->ai_grantee, ACLITEM_GET_PRIVS(*item));
}

/* The entries of default privileges, for one type of object, that seem to have reached ours. */
static List *
defaults_that_show(Oid schema, char type, bool (*shows) (const AclItem *item))
{
	Relation	catalog = table_open(DefaultAclRelationId, AccessShareLock);
	SysScanDesc scan = systable_beginscan(catalog, InvalidOid, false, NULL, 0, NULL);
	List	   *items = NIL;
	HeapTuple	row;

	while ((row = systable_getnext(scan)) != NULL)
	{
		Form_pg_default_acl form = (Form_pg_default_acl) GETSTRUCT(row);
		Acl		   *acl = DatumGetAclPCopy(SysCacheGetAttrNotNull(DEFACLROLENSPOBJ, row, Anum_pg_default_acl_defaclacl));

		if (form->defaclobjtype != type || (OidIsValid(form->defaclnamespace) && form->defaclnamespace != schema))
			continue;
		for (int i = 0; i < ACL_NUM(acl); i++)
			if (ACL_DAT(acl)[i].ai_grantee != form->defaclrole && shows(&ACL_DAT(acl)[i]))
				items = lappend(items, &ACL_DAT(acl)[i]);
	}
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return items;
}

/* Takes those rights out of the entry, with a warning if it had any. */
static void
take_back(const Review *review, AclItem *item, AclMode rights, const char *what)
{
	if ((item->ai_privs & rights) == 0)
		return;
	item->ai_privs &= ~rights;
	ereport(WARNING,
			errmsg("on %s, %s has lost %s", getObjectDescription(&review->object, false),
				   grantee_name(item->ai_grantee), what),
			errhint("Grant again what it is meant to have."));
}

/* To revoke every entitlement would stop every honest writer, so those are only reported. */
static void
review_what_owner_gave(const Review *review, AclItem *item)
{
	bool		entitles = review->object.classId == TypeRelationId && item->ai_grantee != ACL_ID_PUBLIC;

	if (!entitles)
		take_back(review, item, ACLITEM_ALL_PRIV_BITS, "what the former owner may have granted");
	else if (item->ai_privs != ACL_NO_RIGHTS)
		ereport(WARNING,
				errmsg("%s keeps an entitlement that the former owner of %s may have granted",
					   grantee_name(item->ai_grantee), getObjectDescription(&review->object, false)),
				errhint("Revoke it unless a superuser meant it."));
}

static void
review_entry(const Review *review, AclItem *item)
{
	bool		on_log = review->object.classId == RelationRelationId && MEMBER_IS_LOG(member_of(review->object.objectId));

	/* The scripts give these two, and rights.c keeps the second within bounds. */
	if (item->ai_grantee == review->owner ||
		(item->ai_grantee == ROLE_PG_DATABASE_OWNER && item->ai_grantor == review->owner &&
		 review->object.classId == RelationRelationId && item->ai_privs == ACL_SELECT))
		return;

	/* A superuser's grant is listed as the owner's. */
	if (item->ai_grantor != review->owner)
		take_back(review, item, ~ACL_NO_RIGHTS, "what another role passed on");
	take_back(review, item, ACLITEM_ALL_GOPTION_BITS, "the right to pass rights on");
	if (review->was_untrusted)
		review_what_owner_gave(review, item);
	foreach_ptr(AclItem, given, review->by_default)
	{
		if (given->ai_grantee == item->ai_grantee)
			take_back(review, item, ACLITEM_GET_PRIVS(*given), "what default privileges gave");
	}
	take_back(review, item, ACL_TRIGGER | ACL_CREATE, "the right to add code");

	if (on_log && (item->ai_privs & CHANGING_RIGHTS))
		ereport(WARNING,
				errmsg("%s can change the records in %s", grantee_name(item->ai_grantee),
					   getObjectDescription(&review->object, false)),
				errhint("Revoke that unless a superuser meant it."));
}

static Acl *
reviewed_rights(const Review *review, const Acl *before)
{
	Acl		   *after = make_empty_acl();

	for (int i = 0; i < ACL_NUM(before); i++)
	{
		AclItem		item = ACL_DAT(before)[i];

		review_entry(review, &item);
		if (item.ai_privs != ACL_NO_RIGHTS)
			after = aclupdate(after, &item, ACL_MODECHG_ADD, review->owner, DROP_RESTRICT);
	}
	return after;
}

static void
review_row(const Review *review, Oid catalog, HeapTuple row, int column)
{
	Relation	rel = table_open(catalog, RowExclusiveLock);
	bool		isnull;
	Datum		stored = heap_getattr(row, column, RelationGetDescr(rel), &isnull);
	Acl		   *before = isnull ? make_empty_acl() : DatumGetAclP(stored);
	Acl		   *after = reviewed_rights(review, before);

	if (!aclequal(before, after))
	{
		Datum		value = PointerGetDatum(after);
		Oid		   *old_roles;
		Oid		   *new_roles;
		int			old_count = aclmembers(before, &old_roles);
		int			new_count = aclmembers(after, &new_roles);

		isnull = catalog == AttributeRelationId && ACL_NUM(after) == 0;
		CatalogTupleUpdate(rel, &row->t_self,
						   heap_modify_tuple_by_cols(row, RelationGetDescr(rel), 1, &column, &value, &isnull));
		updateAclDependencies(review->object.classId, review->object.objectId, review->object.objectSubId,
							  review->owner, old_count, old_roles, new_count, new_roles);
		CommandCounterIncrement();
	}
	table_close(rel, RowExclusiveLock);
}

static void
review_object(Review review)
{
	Oid			catalog = review.object.classId;
	Oid			oid = review.object.objectId;
	HeapTuple	row = fetch_catalog_row(catalog, oid);

	review.owner = owner_of(catalog, oid);
	review_row(&review, catalog, row, get_object_attnum_acl(catalog));
	if (catalog != RelationRelationId)
		return;

	review.by_default = NIL;
	for (int column = FirstLowInvalidHeapAttributeNumber + 1; column <= ((Form_pg_class) GETSTRUCT(row))->relnatts; column++)
	{
		HeapTuple	attribute = SearchSysCacheCopyAttNum(oid, column);

		review.object.objectSubId = column;
		if (attribute != NULL)
			review_row(&review, AttributeRelationId, attribute, Anum_pg_attribute_attacl);
	}
}

/* The caller has locked the tables and the schema. */
void
take_back_rights(List *members, ObjectAddresses *were_untrusted)
{
	Oid			schema = get_extension_schema(get_extension_oid(EPISTEMIC_NAME, false));
	List	   *on_tables = defaults_that_show(schema, DEFACLOBJ_RELATION, shows_on_tables);
	List	   *on_sequences = defaults_that_show(schema, DEFACLOBJ_SEQUENCE, shows_on_sequences);

	foreach_ptr(ObjectAddress, member, members)
	{
		Review		review = {*member};

		if (get_object_attnum_acl(member->classId) == InvalidAttrNumber)
			continue;
		review.was_untrusted = member_is_restricted(member) && object_address_present(member, were_untrusted);
		if (member->classId == RelationRelationId && member_of(member->objectId) != MEMBER_ERASURE)
			review.by_default = get_rel_relkind(member->objectId) == RELKIND_SEQUENCE ? on_sequences : on_tables;
		review_object(review);
	}
	review_object((Review) {{NamespaceRelationId, schema, 0}});
}
