//! The Auth calls that manage users and roles.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use kv::{Access, Auth, AuthChange, AuthRefusal, Command, Denial, Grant, KeyRange, Name, ROOT, Rights, Secret};
use protocol::Level;
use tonic::Status;

use super::service::Service;
use super::translate::require;
use crate::access::credential::Credential;
use crate::errors::Error;
use crate::limits;
use crate::passwords::{InvalidPassword, PasswordHash};
use crate::proto::*;

/// Pairs each permission type of the API with the store's.
const ACCESSES: [(PermissionType, Access); 3] = [
    (PermissionType::Read, Access::Read),
    (PermissionType::Write, Access::Write),
    (PermissionType::Readwrite, Access::ReadWrite),
];

/// The result of a call that changes users, roles or the state of authentication. The responses of all these calls have
/// only a header, so they encode identically, and `AuthEnableResponse` serves for them all.
type ChangeResult = Result<AuthEnableResponse, Status>;

/// The calls that change users, roles or the state of authentication.
impl Service {
    pub async fn auth_enable(&self, credential: &Credential, _: AuthEnableRequest) -> ChangeResult {
        let change = async { Ok(AuthChange::Enable(Secret(rand::random()))) };
        self.change_auth("AuthEnable", credential, change).await
    }

    pub async fn auth_disable(&self, credential: &Credential, _: AuthDisableRequest) -> ChangeResult {
        let change = async { Ok(AuthChange::Disable) };
        self.change_auth("AuthDisable", credential, change).await
    }

    /// Invalidates every token, by replacing the key that signs them.
    pub async fn revoke_tokens(&self, credential: &Credential, _: AuthRevokeTokensRequest) -> ChangeResult {
        let change = async { Ok(AuthChange::ReplaceKey(Secret(rand::random()))) };
        self.change_auth("RevokeTokens", credential, change).await
    }

    pub async fn user_add(&self, credential: &Credential, request: AuthUserAddRequest) -> ChangeResult {
        let change = async {
            let user = new_name(request.name, Error::Denied(Denial::Anonymous))?;
            let hash = match request.options {
                Some(UserAddOptions { no_password: true }) => None,
                _ => Some(self.hash_password(credential, request.password, &request.hashed_password).await?),
            };
            Ok(AuthChange::AddUser { user, hash })
        };
        self.change_auth("UserAdd", credential, change).await
    }

    pub async fn user_change_password(
        &self,
        credential: &Credential,
        request: AuthUserChangePasswordRequest,
    ) -> ChangeResult {
        let change = async {
            // An empty password is refused, because etcd's releases disagree on its meaning: 3.4 lets anyone log in as
            // the user, and 3.5 lets nobody.
            require(!(request.password.is_empty() && request.hashed_password.is_empty()), Error::EmptyPassword)?;
            let hash = self.hash_password(credential, request.password, &request.hashed_password).await?;
            Ok(AuthChange::SetPassword { user: request.name.into(), hash })
        };
        self.change_auth("UserChangePassword", credential, change).await
    }

    pub async fn user_delete(&self, credential: &Credential, request: AuthUserDeleteRequest) -> ChangeResult {
        let change = async { Ok(AuthChange::DeleteUser(request.name.into())) };
        self.change_auth("UserDelete", credential, change).await
    }

    pub async fn user_grant_role(&self, credential: &Credential, request: AuthUserGrantRoleRequest) -> ChangeResult {
        let change = async { Ok(AuthChange::GrantRole { user: request.user.into(), role: request.role.into() }) };
        self.change_auth("UserGrantRole", credential, change).await
    }

    pub async fn user_revoke_role(&self, credential: &Credential, request: AuthUserRevokeRoleRequest) -> ChangeResult {
        let change = async { Ok(AuthChange::RevokeRole { user: request.name.into(), role: request.role.into() }) };
        self.change_auth("UserRevokeRole", credential, change).await
    }

    pub async fn role_add(&self, credential: &Credential, request: AuthRoleAddRequest) -> ChangeResult {
        let change = async { new_name(request.name, Error::EmptyRole).map(AuthChange::AddRole) };
        self.change_auth("RoleAdd", credential, change).await
    }

    pub async fn role_delete(&self, credential: &Credential, request: AuthRoleDeleteRequest) -> ChangeResult {
        let change = async { Ok(AuthChange::DeleteRole(request.role.into())) };
        self.change_auth("RoleDelete", credential, change).await
    }

    pub async fn role_grant_permission(
        &self,
        credential: &Credential,
        request: AuthRoleGrantPermissionRequest,
    ) -> ChangeResult {
        let change =
            async { Ok(AuthChange::GrantPermission { role: request.name.into(), grant: grant(request.perm)? }) };
        self.change_auth("RoleGrantPermission", credential, change).await
    }

    pub async fn role_revoke_permission(
        &self,
        credential: &Credential,
        request: AuthRoleRevokePermissionRequest,
    ) -> ChangeResult {
        let keys = KeyRange { start: request.key, end: request.range_end };
        let change = async { Ok(AuthChange::RevokePermission { role: request.role.into(), keys }) };
        self.change_auth("RoleRevokePermission", credential, change).await
    }

    /// Commits the change that the future `change` builds. `method` names the call in the metrics and in the log line.
    async fn change_auth(
        &self,
        method: &str,
        credential: &Credential,
        change: impl Future<Output = Result<AuthChange, Error>>,
    ) -> ChangeResult {
        // The feature level is required only while auth has never been changed. A restored backup can bring users into
        // a cluster that is held at a lower level. Refusing changes there would protect nothing, because no older
        // release can load that state anyway.
        if self.node.store().auth().revision() == 0 {
            self.require_level(Level::AUTH)?;
        }
        self.timed(method, async {
            let command = Command::Auth(change.await?);
            require(command.encode().len() <= self.limits.request_bytes, Error::TooLarge)?;
            // Every member logs the change when it applies it, but only this member knows the client. The line is
            // written before the proposal, because the client may disconnect before the result is known.
            let user = credential.user(self.node.store().auth());
            tracing::info!(client = %credential.client, user = user.as_deref(), "a client requested the auth change {method}");
            let (revision, _) = self.write(credential, Ok(command)).await?;
            Ok(AuthEnableResponse { header: self.header(revision) })
        })
        .await
    }

    /// Returns the hash to store for a user. A client may send `hashed` in place of the password, as the text of a
    /// bcrypt hash in base64.
    async fn hash_password(
        &self,
        credential: &Credential,
        password: String,
        hashed: &str,
    ) -> Result<Secret<Name>, Error> {
        let hash = if password.is_empty() && !hashed.is_empty() {
            let text = STANDARD.decode(hashed).ok().and_then(|bytes| String::from_utf8(bytes).ok());
            text.ok_or(InvalidPassword::NotHash).and_then(|text| text.parse())
        } else {
            // The hashing queue shares its time fairly among user names. No user has the empty name, so hashing a new
            // password under that name takes nothing from any real user's share.
            let hashed =
                self.hashers.run((credential.client, Some("")), move || Some(PasswordHash::of(&password))).await?;
            hashed.expect("hashing gives a result")
        };
        Ok(Secret(hash.map_err(Error::Password)?.as_str().into()))
    }
}

/// The calls that read users, roles or the state of authentication.
impl Service {
    pub async fn auth_status(&self, _: AuthStatusRequest) -> Result<AuthStatusResponse, Status> {
        let _ = self.freshness.shared_barrier_if_possible().await.map_err(|error| self.refuse(error))?;
        let auth = self.node.store().auth().clone();
        Ok(AuthStatusResponse {
            header: self.header(self.revision()),
            enabled: auth.is_enabled(),
            auth_revision: auth.revision(),
        })
    }

    pub async fn user_get(
        &self,
        credential: &Credential,
        request: AuthUserGetRequest,
    ) -> Result<AuthUserGetResponse, Status> {
        let read = |rights: Rights<'_>, auth: &Auth| {
            rights.see_user(&request.name)?;
            Ok(to_strings(&auth.user(&request.name).ok_or(Error::Auth(AuthRefusal::UserNotFound))?.roles))
        };
        let roles = self.read_auth("UserGet", credential, read).await?;
        Ok(AuthUserGetResponse { header: self.header(self.revision()), roles })
    }

    pub async fn user_list(
        &self,
        credential: &Credential,
        _: AuthUserListRequest,
    ) -> Result<AuthUserListResponse, Status> {
        let read = |rights: Rights<'_>, auth: &Auth| Ok(rights.root().map(|()| to_strings(auth.user_names()))?);
        let users = self.read_auth("UserList", credential, read).await?;
        Ok(AuthUserListResponse { header: self.header(self.revision()), users })
    }

    pub async fn role_get(
        &self,
        credential: &Credential,
        request: AuthRoleGetRequest,
    ) -> Result<AuthRoleGetResponse, Status> {
        let read = |rights: Rights<'_>, auth: &Auth| {
            rights.see_role(&request.role)?;
            let grants = auth.role(&request.role).ok_or(Error::Auth(AuthRefusal::RoleNotFound))?;
            let everything =
                [Grant { keys: KeyRange { start: Bytes::new(), end: vec![0].into() }, access: Access::ReadWrite }];
            Ok(if request.role == ROOT { &everything } else { grants }.iter().map(permission).collect())
        };
        let perm = self.read_auth("RoleGet", credential, read).await?;
        Ok(AuthRoleGetResponse { header: self.header(self.revision()), perm })
    }

    pub async fn role_list(
        &self,
        credential: &Credential,
        _: AuthRoleListRequest,
    ) -> Result<AuthRoleListResponse, Status> {
        let read = |rights: Rights<'_>, auth: &Auth| Ok(rights.root().map(|()| to_strings(auth.role_names()))?);
        let roles = self.read_auth("RoleList", credential, read).await?;
        Ok(AuthRoleListResponse { header: self.header(self.revision()), roles })
    }

    /// Waits for a read barrier, and then calls `read` with the user's rights and the users and roles.
    async fn read_auth<T>(
        &self,
        method: &str,
        credential: &Credential,
        read: impl FnOnce(Rights<'_>, &Auth) -> Result<T, Error>,
    ) -> Result<T, Status> {
        self.timed(method, async {
            self.node.read_barrier().await?;
            let auth = self.node.store().auth().clone();
            let answer = credential.rights(&auth).map_err(Error::from).and_then(|rights| read(rights, &auth));
            answer.inspect_err(|&error| self.log_denial(credential, error))
        })
        .await
    }
}

fn to_strings<'a>(names: impl IntoIterator<Item = &'a Name>) -> Vec<String> {
    names.into_iter().map(Name::to_string).collect()
}

/// Checks the name of a new user or role.
fn new_name(name: String, if_empty: Error) -> Result<Name, Error> {
    require(!name.is_empty(), if_empty)?;
    require(name.len() <= limits::NAME_BYTES, Error::NameTooLong).map(|()| name.into())
}

fn grant(permission: Option<Permission>) -> Result<Grant, Error> {
    let Permission { perm_type, key, range_end } = permission.ok_or(Error::NoPermission)?;
    let (keys, access) =
        (KeyRange { start: key, end: range_end }, ACCESSES.iter().find(|pair| pair.0 as i32 == perm_type));
    let access = access.filter(|_| !keys.start.is_empty() && !keys.is_empty()).ok_or(Error::InvalidGrant)?.1;
    Ok(Grant { keys, access })
}

fn permission(Grant { keys, access }: &Grant) -> Permission {
    let (kind, _) = ACCESSES.into_iter().find(|pair| pair.1 == *access).expect("every access is listed");
    Permission { perm_type: kind.into(), key: keys.start.clone(), range_end: keys.end.clone() }
}
