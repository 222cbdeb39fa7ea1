//! Certificates from a CA of the user's own, by way of an intermediate one.

use std::fs;

use flotilla_tls::{Files, Role, Tls};
use rcgen::ExtendedKeyUsagePurpose::{self, ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::{TempDir, tempdir};

fn named(name: &str, is_ca: IsCa) -> CertificateParams {
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = is_ca;
    params
}

fn node_files(dir: &TempDir, usages: &[ExtendedKeyUsagePurpose], with_chain: bool) -> Files {
    let (ca, key) =
        (|name| named(name, IsCa::Ca(BasicConstraints::Unconstrained)), || KeyPair::generate().unwrap());
    let root = CertifiedIssuer::self_signed(ca("root"), key()).unwrap();
    let intermediate = CertifiedIssuer::signed_by(ca("intermediate"), key(), &root).unwrap();
    let (mut node, node_key) = (named("db1", IsCa::ExplicitNoCa), key());
    node.distinguished_name.push(DnType::OrganizationalUnitName, "flotilla-node");
    node.extended_key_usages = usages.to_vec();
    let chain = if with_chain { intermediate.pem() } else { String::new() };
    let files = Files::beside(dir.path().join("db1.crt"));
    fs::write(&files.cert, node.signed_by(&node_key, &intermediate).unwrap().pem() + &chain).unwrap();
    fs::write(&files.key, node_key.serialize_pem()).unwrap();
    fs::write(&files.ca, root.pem()).unwrap();
    files
}

#[test]
fn a_node_needs_its_whole_chain_and_both_usages() {
    let dir = tempdir().unwrap();
    let load =
        |usages: &[_], with_chain| Tls::load_for_node(node_files(&dir, usages, with_chain), &["127.0.0.1"]);
    assert_eq!(load(&[ServerAuth, ClientAuth], true).unwrap().identity().role, Some(Role::Node));
    for (usages, with_chain, cause) in [
        (&[ServerAuth, ClientAuth][..], false, "foreign CA"),
        (&[ClientAuth], true, "server authentication"),
        (&[ServerAuth], true, "client authentication"),
    ] {
        let error = load(usages, with_chain).unwrap_err().to_string();
        assert!(error.contains("db1.crt") && error.contains(cause), "{error}");
    }
}
