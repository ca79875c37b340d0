package ceremony

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
)

var update = flag.Bool("update", false, "write the fixtures of the present format version")

func fixture(name string) string { return filepath.Join("testdata", "v1", name) }

func record(name, label string) []byte {
	return must(textfile.ReadBlock(fixture(name), MaxRecordSize, label))
}

func writeFixtures(t *testing.T) {
	t.Helper()
	id := grouptest.Identity(t)
	card := &Card{Role: group.RoleSigner, Identity: id.Public(), Address: "dana.example.org:7400"}
	w, base := dealt(t, group.ProfileMPC, 2, 3)
	check(t, w.create().home.SetIdentity(id))
	terms := Terms{
		Epoch: 2, Deadline: time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC), Clients: []Client{{"ci", id.Public().Fingerprint()}},
		Addresses: map[group.Party]string{group.Signer(1): "ana.example.org:7400", group.Signer(3): "[2001:db8::3]:7400"},
	}
	change := Change{Remove: []int{1}, Replace: map[group.Party]*Card{group.Signer(2): card}, Holders: []int{1, 3}}
	c := w.hold(t, must(ProposeReshare(base, change, terms)))
	check(t, os.MkdirAll(fixture(""), 0o755))
	for name, data := range map[string][]byte{
		"card.pem": must(card.PEM(id)), "proposal.pem": c.Proposal.PEM(), "certificate": c.Marshal(),
		"proposal.txt": []byte(c.Proposal.Describe()), marksFile: w.parties[2].files.Files()[marksFile],
	} {
		check(t, os.WriteFile(fixture(name), data, 0o644))
	}
}

func TestFixtures(t *testing.T) {
	if *update {
		writeFixtures(t)
	}
	card, p, c := must(ReadCard(fixture("card.pem"))), must(ReadProposal(fixture("proposal.pem"))), must(ReadCertificate(fixture("certificate")))
	check(t, c.Verify())
	if c.Proposal.Hash() != p.Hash() || !c.Manifest.Identity(group.Signer(2)).Equal(card.Identity) {
		t.Error("the fixtures do not belong together")
	}
	if want := string(must(textfile.Read(fixture("proposal.txt"), 1<<16))); p.Describe() != want {
		t.Errorf("the proposal reads\n%s\nwant\n%s", p.Describe(), want)
	}
	home := new(world).create()
	check(t, home.home.WriteFile(marksFile, must(os.ReadFile(fixture(marksFile)))))
	if s := home.now(); s.Highest != 2 || s.marks.Proposal != p.Hash() {
		t.Errorf("the marks read %+v", s.marks)
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	plain := string(must(textfile.Read(fixture("proposal.pem"), MaxRecordSize)))
	want := must(ReadProposal(fixture("proposal.pem"))).Hash()
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(plain)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	read := func(text string) (*Proposal, error) {
		path := filepath.Join(t.TempDir(), "file")
		check(t, os.WriteFile(path, []byte(text), 0o600))
		return ReadProposal(path)
	}
	for _, text := range []string{strings.ReplaceAll(plain, "\n", "\r\n"), "\ufeff" + plain, string(wide), "Hello,\n\n" + plain + "\nRegards"} {
		if p, err := read(text); err != nil || p.Hash() != want {
			t.Errorf("%.20q: %v", text, err)
		}
	}
	for _, text := range []string{"", plain[:len(plain)/2], string(must(os.ReadFile(fixture("card.pem"))))} {
		if _, err := read(text); !errors.Is(err, fault.ErrInput) {
			t.Errorf("%.20q: %v", text, err)
		}
	}
}

func TestAlteredCard(t *testing.T) {
	altered := bytes.Replace(record("card.pem", CardLabel), []byte("dana"), []byte("dane"), 1)
	if _, err := ParseCard(altered); err == nil || !strings.Contains(err.Error(), "altered") {
		t.Errorf("got %v", err)
	}
}

func TestInvalidProposals(t *testing.T) {
	w, base := dealt(t, group.ProfileAsync, 2, 3)
	refresh, reshare := w.refresh(base), w.reshare(base, Change{Add: w.enrolSigners(1)})
	genesis := must(ProposeGenesis(w.roster(mldsa.MLDSA44, group.ProfileMPC, 2, 2), w.terms()))
	cases := []struct {
		from   *Proposal
		change func(*Proposal)
		want   string
	}{
		// Dealers with no place in either epoch would get the key, and no line in the description.
		{genesis, func(p *Proposal) {
			for i := range 2 {
				p.Seats[i].Chosen = false
				p.Seats = append(p.Seats, Seat{Identity: base.Members[i].Identity, Chosen: true})
			}
		}, "neither hands over a share nor has a place"},
		{reshare, func(p *Proposal) { p.Clients = []Client{{Name: "ci.example"}} }, "cannot name a client"},
		// A policy may consent to a refresh by itself, so one must never change the group.
		{refresh, func(p *Proposal) { p.Threshold = 3 }, "a refresh keeps the threshold"},
		{refresh, func(p *Proposal) { p.Seats[0] = Seat{Identity: reshare.Seats[3].Identity, New: group.Signer(1)} }, "keeps every party in its place"},
		{refresh, func(p *Proposal) { p.Seats[0].Identity = reshare.Seats[3].Identity }, "not the one in the base manifest"},
		{refresh, func(p *Proposal) { p.Seats[0].Chosen = true }, "needs 0 chosen"},
		{refresh, func(p *Proposal) { p.Epoch = 1 }, "cannot follow"},
		{refresh, func(p *Proposal) { p.Base = nil }, "a genesis starts from no epoch"},
		{reshare, func(p *Proposal) { p.Profile = group.ProfileCoordinator }, "keeps its parameter set, its profile"},
		{reshare, func(p *Proposal) { p.Params = mldsa.MLDSA87 }, "keeps its parameter set"},
		{reshare, func(p *Proposal) { p.ExternalMu = true }, "external μ"},
		{reshare, func(p *Proposal) { p.Threshold = 1 }, "act alone"},
		{reshare, func(p *Proposal) { p.Seats[0].Chosen = false }, "needs 2 chosen"},
		{reshare, func(p *Proposal) { p.Seats[0].Chosen, p.Seats[3].Chosen = false, true }, "no share to hand over"},
		{reshare, func(p *Proposal) { p.Seats[3].Identity = p.Seats[0].Identity }, "identity of the present signer-1"},
		{reshare, func(p *Proposal) { p.Seats[4] = Seat{Identity: p.Seats[3].Identity, New: group.Server(1)} }, "same identity"},
		{reshare, func(p *Proposal) { p.Seats[4].Old, p.Seats[4].Identity = p.Seats[5].Old, p.Seats[5].Identity }, "cannot become"},
		{reshare, func(p *Proposal) { p.Seats = p.Seats[:5] }, "two servers"},
		{reshare, func(p *Proposal) { p.Seats[3].Address = "host\x1b[2J:1" }, "no address"},
		{reshare, func(p *Proposal) { p.Clients = []Client{{Name: "a\nb"}} }, "cannot name a client"},
	}
	for _, c := range cases {
		p := *must(NewProposal(*c.from))
		c.change(&p)
		if _, err := NewProposal(p); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func TestLargestCertificateFits(t *testing.T) {
	key := grouptest.DealParams(t, mldsa.MLDSA87, group.Plan{Profile: group.ProfileAsync, Threshold: 2, Signers: 2}).Manifest
	identity := func(n int) *group.PublicIdentity {
		return must(group.ParsePublicIdentity(append(make([]byte, group.PublicIdentitySize-2), byte(n), byte(n>>8))))
	}
	parts, change := *key, Change{Holders: upTo(group.MaxSigners), Remove: upTo(group.MaxSigners)}
	parts.Threshold, parts.Members = group.MaxSigners, nil
	for i := range group.MaxSigners {
		parts.Members = append(parts.Members, group.Member{Identity: identity(i)})
		change.Add = append(change.Add, &Card{Role: group.RoleSigner, Identity: identity(1000 + i)})
	}
	m := must(group.NewManifest(parts))
	c := Certificate{Proposal: must(ProposeReshare(m, change, Terms{Epoch: 2, Deadline: time.Now()})), Manifest: m}
	for range c.Proposal.Seats {
		c.Signatures = append(c.Signatures, make([]byte, group.SignatureSize))
	}
	for range group.MaxSigners {
		c.Consents = append(c.Consents, Consent{1, make([]byte, group.SignatureSize)})
	}
	if size := len(c.Marshal()) + maxSeats*maxAddress + maxClients*(maxName+40); size > 5<<20 {
		t.Errorf("it takes %d bytes", size)
	}
	must(ParseCertificate(c.Marshal()))
}

func FuzzParseProposal(f *testing.F) {
	f.Add(record("proposal.pem", ProposalLabel))
	f.Add(must(ProposeGenesis(new(world).roster(mldsa.MLDSA44, group.ProfileCoordinator, 2, 2), Terms{Epoch: 1, Deadline: time.Unix(0, 0)})).Marshal())
	f.Fuzz(func(t *testing.T, data []byte) {
		if p, err := ParseProposal(data); err == nil {
			if text := p.Describe(); !bytes.Equal(p.Marshal(), data) || textfile.Visible(strings.ReplaceAll(text, "\n", "")) != strings.ReplaceAll(text, "\n", "") {
				t.Errorf("the encoding is not canonical, or the text is not plain:\n%q", text)
			}
		}
	})
}

func FuzzParseCertificate(f *testing.F) {
	seed := must(os.ReadFile(fixture("certificate")))
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := ParseCertificate(data)
		if err != nil {
			return
		}
		if op, epoch, err := PeekCertificate(data); err != nil || op != c.Proposal.Operation || epoch != c.Proposal.Epoch {
			t.Errorf("a peek gives %s, %d, %v", op, epoch, err)
		}
		if !bytes.Equal(c.Marshal(), data) || c.Verify() == nil && c.Manifest.Hash() != must(ParseCertificate(seed)).Manifest.Hash() {
			t.Error("the encoding is not canonical, or another manifest verifies")
		}
	})
}

func FuzzParseCard(f *testing.F) {
	seed := record("card.pem", CardLabel)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := ParseCard(data); err == nil && !bytes.Equal(data, seed) {
			t.Error("an altered card is taken")
		}
	})
}
