package daemon

import (
	"encoding/json"
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/daemon/travel"
	"vhost-dedup/internal/store"
)

// savedPapers are a volume's papers in the pool's directory.
type savedPapers struct {
	travel.Papers
	Home backup.Home `json:"home,omitzero"` // an earlier release saved none
}

// savePapers files Papers.Former under no store, so that it keeps no secrets in the pool.
func savePapers(stores *backup.Stores, serial, storeID string, p travel.Papers) error {
	if p.Name == "" {
		return stores.SavePapers(serial, "", []byte(p.Former))
	}
	text, err := json.Marshal(savedPapers{p, stores.Home()})
	if err != nil {
		return err
	}
	return stores.SavePapers(serial, storeID, text)
}

// loadPapers gives a pool that is not where they were saved an identity of its own.
func (m *manager) loadPapers(name, serial string) (storeID string, p travel.Papers, err error) {
	storeID, text, err := m.stores.LoadPapers(serial)
	switch {
	case err != nil:
		return storeID, p, err
	case storeID == "":
		return "", travel.Papers{Former: store.ID(text)}, nil
	}
	var saved savedPapers
	if err := json.Unmarshal(text, &saved); err != nil {
		return storeID, p, err
	}
	if p = saved.Papers; p.Name == "" {
		return storeID, p, errors.New("they are empty")
	}
	home := m.stores.Home()
	if saved.Home == home || !p.Travels() {
		return storeID, p, nil
	}
	if saved.Home != (backup.Home{}) && !saved.Home.Matches(home) {
		if p.Here() {
			m.log.Error("this pool was moved, or is a copy or an old image of another, so writes to the volume fail; "+travel.IfMoved(name), zap.String("volume", name))
		}
		p = p.Copied(m.stores.NewHost())
	}
	// The next opening comes to the same verdict without this.
	if err := savePapers(m.stores, serial, storeID, p); err != nil {
		m.log.Warn("cannot note in the volume's papers where the pool is", zap.String("volume", name), zap.Error(err))
	}
	return storeID, p, nil
}
